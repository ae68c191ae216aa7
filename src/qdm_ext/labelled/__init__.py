"""Layer 3: what every method needs of labelled arrays, written once."""
