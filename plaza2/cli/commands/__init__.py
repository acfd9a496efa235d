"""A file for each command. `main` imports them all, so each imports the library only when it runs."""
