"""ISIMIP3's bias adjustment."""
