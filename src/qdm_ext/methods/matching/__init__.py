"""Empirical quantile matching."""
