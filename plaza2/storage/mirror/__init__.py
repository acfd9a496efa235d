"""The way of a row into its table, in one transaction with its checkpoint."""
