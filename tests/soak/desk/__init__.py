"""The campaign of the desk."""
