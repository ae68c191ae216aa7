"""Runs a kernel over the cells of labelled arrays, in memory or on dask."""
