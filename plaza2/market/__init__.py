"""Order books, instruments, statuses, own orders and positions."""
