"""The audit of a finished result: a summary of each series, the verdict on those, and its words."""
