"""The simulated exchange."""

from plaza2.sim.gateway import simulated_gateway
from plaza2.sim.simulator import Simulator

__all__ = ["Simulator", "simulated_gateway"]
