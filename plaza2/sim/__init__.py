"""The simulated exchange."""

from plaza2.sim.process import Simulator

__all__ = ["Simulator"]
