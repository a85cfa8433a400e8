"""Where charts are fitted to draws, and the moves tuned."""
