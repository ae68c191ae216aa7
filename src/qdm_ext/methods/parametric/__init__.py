"""Quantile mapping with fitted or known distributions."""
