"""Scores, comparisons of methods, and their figures and report."""
