"""Commands and their replies: checks, rate limits, cancel-on-disconnect and the journal."""
