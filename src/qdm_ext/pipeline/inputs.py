"""Moved."""

from qdm_ext.pipeline.reading import common_variables

__all__ = ["common_variables"]
