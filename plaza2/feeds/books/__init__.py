"""From packets in order to books, with their proof, and to trades, instruments and statuses."""
