"""Daily cycles, and the spreading of daily values over them."""
