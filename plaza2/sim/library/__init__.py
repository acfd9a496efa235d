"""The stand-in for the CGate library, which relays each call to the simulator."""
