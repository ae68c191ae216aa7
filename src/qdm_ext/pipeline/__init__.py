"""All of `train` and `adjust` that every method shares."""
