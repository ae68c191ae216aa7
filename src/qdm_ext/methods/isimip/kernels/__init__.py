"""The numerics of ISIMIP3, on plain arrays."""
