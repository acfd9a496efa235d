"""What the commands say of cancel-on-disconnect. All of it goes to stderr.

They cannot tell beforehand whether it is on: FORTS_USER_REPL has the flag by login, and only the router knows
which login is ours.
"""

from collections.abc import Sequence

import click

from plaza2.scheme.enums import OrderType
from plaza2.trading.command import Command

CAUTION = "If this login has cancel-on-disconnect, an order with no expiry date dies 20 s after plaza2 exits."
_NAMED = 5


def may_cancel(command: Command) -> bool:
    """Whether the command leaves an order that the service would remove."""
    fields = command.fields
    rests = fields.get("type") not in (OrderType.IOC, OrderType.FOK)
    return (
        command.name.endswith("AddOrder")
        and rests
        and not (fields.get("date_exp") or fields.get("broker_to"))
    )


def tell_of_cancelled(numbers: Sequence[int]) -> None:
    if not numbers:
        return
    named = ", ".join(map(str, numbers[-_NAMED:]))
    earlier = f" and {len(numbers) - _NAMED:,} earlier" if len(numbers) > _NAMED else ""
    click.echo(
        f"Cancel-on-disconnect has cancelled order{'s' if numbers[1:] else ''} {named}{earlier}. "
        "It does so when the login has sent nothing for 20 s. To keep an order, give it --expires.",
        err=True,
    )
