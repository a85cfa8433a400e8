"""The package on a GPU: first whether it is right there, and then how fast it is."""
