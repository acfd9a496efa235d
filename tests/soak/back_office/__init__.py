"""The campaign of the back office."""
