"""The simulated streams, which the market writes and the server serves."""
