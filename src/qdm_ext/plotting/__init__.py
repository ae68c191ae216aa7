"""The look of figures, and how a trained object shows itself."""
