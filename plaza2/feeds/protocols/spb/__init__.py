"""SPB Exchange's binary market data, document 1.12.0."""
