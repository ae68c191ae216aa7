"""Steps that move adjusted values between days, and leave every month's distribution as it was."""
