"""The file format, the names stored in it, and migrations from older versions."""
