"""The steps of ISIMIP3's bias adjustment (Lange 2019), on rows of values."""
