"""Listener events to committed changes and checkpoints; keeping streams open."""
