"""The moves of the default, a file for each, and the sweep that takes them in turn."""
