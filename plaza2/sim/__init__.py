"""The simulated exchange."""

from plaza2.sim.simulator import Simulator

__all__ = ["Simulator"]
