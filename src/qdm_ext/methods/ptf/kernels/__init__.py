"""The numerics of the transfer functions, on plain arrays."""
