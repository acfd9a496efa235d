"""PostgreSQL: locks, binary COPY, and type changes under views."""
