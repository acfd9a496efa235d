"""The simulated router, which serves streams and takes commands."""
