"""From a coarse grid to a fine one: climatologies, analogues and the coarse means."""
