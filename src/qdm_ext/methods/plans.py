"""What a user's own method imports. The manual gives this path, so it stays."""

from qdm_ext.framework.plans import Adjusting, Training
from qdm_ext.rules.tables import Table

__all__ = ["Adjusting", "Table", "Training"]
