"""The order of days: in time, and between variables."""
