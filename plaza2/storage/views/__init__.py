"""The back office's four views: trades, positions, money and instruments."""
