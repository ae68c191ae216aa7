"""The one way in which any method is trained and applied."""
