"""The back office's views: trades, positions, money, settlements and instruments."""
