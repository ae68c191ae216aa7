"""What the labels of an array say: its variable, units, dates, grid and stations."""
