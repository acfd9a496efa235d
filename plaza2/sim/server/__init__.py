"""The simulated router and its streams."""
