"""`python -m plaza2`."""

from plaza2.cli.main import main

main(prog_name="plaza2")
