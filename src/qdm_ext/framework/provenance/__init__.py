"""How a result accounts for itself: its record, its history and a methods paragraph."""
