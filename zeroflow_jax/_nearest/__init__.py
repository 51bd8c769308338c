"""The numerics of `nearest`."""
