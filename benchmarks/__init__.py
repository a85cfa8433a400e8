"""Measurements behind the figures in the docs. Run each module with ``python -m benchmarks.NAME``."""
