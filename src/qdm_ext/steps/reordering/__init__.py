"""Move values between days, to correct their persistence and the dependence between variables."""
