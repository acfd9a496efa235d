"""SQLite: locks, bulk inserts and type changes."""
