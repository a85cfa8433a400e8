"""The guard: is the default still right, silent only when right, and as cheap? It times nothing."""
