"""From daily series to hourly ones."""
