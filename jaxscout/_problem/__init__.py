"""The user's density made flat: layout, bounds, tracing, batching, devices and compilation."""
