"""Which peaks and charts make up one mode, and what each mode weighs."""
