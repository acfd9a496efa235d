"""The campaign of the feeds."""
