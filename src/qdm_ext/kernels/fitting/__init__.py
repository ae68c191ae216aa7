"""Fits of distributions and of transfer functions."""
