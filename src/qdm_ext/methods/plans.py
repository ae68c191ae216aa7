"""What a user's own method imports. The manual gives this path, so it stays."""

from qdm_ext.engine.context import Table
from qdm_ext.pipeline.plans import Adjusting, Training

__all__ = ["Adjusting", "Table", "Training"]
