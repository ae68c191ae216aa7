"""Parametric transfer functions."""
