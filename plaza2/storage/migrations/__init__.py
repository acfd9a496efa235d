"""Making tables fit a new scheme, and a database fit a new format."""
