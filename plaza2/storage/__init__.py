"""Changes to SQL: the mirror, its archive, migrations and the fast paths."""
