"""The numerics of reordering, on plain arrays."""
