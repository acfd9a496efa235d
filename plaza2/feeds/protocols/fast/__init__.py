"""FAST 1.1, and what SPECTRA sends in it."""
