"""The binding to CGate."""
