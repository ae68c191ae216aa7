"""The numerics of hourly disaggregation, on plain arrays."""
