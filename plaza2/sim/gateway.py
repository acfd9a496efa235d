"""The way from a Python program to a simulator that is already running."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway


def simulated_gateway(connect: str = "p2tcp://127.0.0.1:4001") -> "Gateway":
    """The way to a running `plaza2 sim`, which is what `--lib sim` gives a command.

    `connect` is the address that the simulator printed. It returns a `Gateway` to give to a `Session` or a
    `Sync`, and connects to nothing by itself. It raises `InputError` if `connect` is not a connection string.
    """
    from plaza2.cgate.gateway import Gateway
    from plaza2.cgate.library import Library
    from plaza2.sim.library.stand_in import StandIn

    return Gateway(Library(calls=StandIn(), source="simulator"), connect)
