"""The exchange's own files of trades, f04 and o04."""
