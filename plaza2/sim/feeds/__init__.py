"""The simulated market as the market-data feeds would send it."""
