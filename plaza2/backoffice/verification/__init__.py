"""Comparing a mirror with the exchange."""
