"""Disaggregation from daily to hourly values."""
