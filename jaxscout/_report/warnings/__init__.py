"""Where every warning is decided, and worded."""
