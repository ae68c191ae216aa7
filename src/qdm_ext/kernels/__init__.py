"""Numerical work on plain arrays, with numpy and numba. No xarray, no units."""
