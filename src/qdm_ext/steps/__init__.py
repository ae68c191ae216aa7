"""What may follow a method: reordering, downscaling, hourly values, and the order between variables."""
