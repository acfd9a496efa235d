"""What a back office asks of the database."""
