"""What a user's own method imports. The manual gives this path, so it stays."""

from qdm_ext.framework.method import Method

__all__ = ["Method"]
