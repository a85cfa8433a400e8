"""Finding and charting the modes with no gradient."""
