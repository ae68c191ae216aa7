"""What `train` and `adjust` are given: its roles, and the checks on its labels."""
