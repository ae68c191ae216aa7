"""Options, declared once, and shown in signatures, docstrings and `--help`."""
