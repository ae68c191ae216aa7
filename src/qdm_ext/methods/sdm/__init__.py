"""Scaled distribution mapping: the equations and the class in `method`, and what runs on many rows beside it."""
