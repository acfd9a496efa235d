"""`plaza2 sim`: run the simulated exchange until it is told to stop."""

import asyncio
import signal

import click

from plaza2.cli.signals import STOP_SIGNALS
from plaza2.sim import remote
from plaza2.sim.server.server import Server
from plaza2.sim.server.troubles import TROUBLES


@click.command("sim")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=4001,
    show_default=True,
    help="Port on 127.0.0.1; 0 takes any free one.",
)
@click.option(
    "--reserve-port", type=click.IntRange(1, 65535), help="Also serve a reserve router on this port."
)
@click.option("--seed", type=int, default=1, show_default=True, help="The same seed gives the same orders.")
@click.option(
    "--rate",
    type=click.FloatRange(min=0),
    default=20.0,
    show_default=True,
    help="Orders placed, moved or cancelled each second; 0 keeps the market still.",
)
@click.option(
    "--order-rate",
    type=click.IntRange(1),
    default=30,
    show_default=True,
    help="Order commands allowed a second.",
)
@click.option(
    "--cod", is_flag=True, help="Cancel on disconnect: 20 s without a command cancels your day orders."
)
@click.option(
    "--spectra",
    type=click.Choice(["9.0", "9.3", "9.9"]),
    default="9.0",
    show_default=True,
    help="The version whose schemes and trading day to play. The exchange runs 9.9.",
)
@click.option(
    "--end-day",
    is_flag=True,
    help="Start nothing, but have the simulator on --port run its clearing and the night's clean-up now.",
)
@click.option(
    "--cause",
    type=click.Choice(TROUBLES),
    help="Start nothing, but bring this on the simulator on --port. An outage ends after 5 s.",
)
@click.option(
    "--spoil",
    metavar="FATE,...",
    help="What befalls the first commands, in turn, to practise unknown outcomes: ok, lose_request, "
    "lose_reply, cut_before, cut_after, error_before, error_after, flood or delay:SECONDS.",
)
def sim(
    port: int,
    reserve_port: int | None,
    seed: int,
    rate: float,
    order_rate: int,
    cod: bool,
    spectra: str,
    end_day: bool,
    cause: str | None,
    spoil: str | None,
) -> None:
    """Run a simulated exchange on this machine."""
    if cause is not None:
        remote.cause(port, cause)
        return
    if end_day:
        sess_id = remote.end_day(port)
        click.echo(f"Session {sess_id} is cleared, and its logs are gone. Session {sess_id + 1} is trading.")
        return

    async def serve() -> None:
        loop, stopped = asyncio.get_running_loop(), asyncio.Event()
        # Not the loop's own signal handlers, which Windows lacks.
        previous = {
            number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopped.set))
            for number in STOP_SIGNALS
        }
        try:
            async with Server(
                port=port,
                seed=seed,
                rate=rate,
                spectra=spectra,
                whole_days=True,
                routers=2 if reserve_port else 1,
                reserve_port=reserve_port or 0,
            ) as server:
                server.set_heartbeats(1)
                server.order_desk.set_flood_limit(order_rate, 1000)
                server.order_desk.cancel_on_disconnect(20 if cod else None)
                server.order_desk.spoil([fate.strip() for fate in spoil.split(",")] if spoil else [])
                url = f"p2tcp://127.0.0.1:{server.ports[0]}"
                click.echo(
                    f"The simulated exchange is at {url}\n"
                    "Mirror it from another terminal:\n"
                    f"  plaza2 sync --lib sim --connect {url} --stream FORTS_TRADE_REPL\n"
                    "Ctrl-C stops it."
                )
                await stopped.wait()
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    asyncio.run(serve())
