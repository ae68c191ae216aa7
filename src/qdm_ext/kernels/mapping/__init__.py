"""The empirical maps from a sample to its adjusted values."""
