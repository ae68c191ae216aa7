"""Layer 4: numpy and numba on plain arrays. No xarray, no units."""
