"""From packets as they come to each one once and in order, with feeds A and B merged."""
