"""`plaza2 order`."""

from collections.abc import Callable
from dataclasses import asdict
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.cancel_on_disconnect import tell_of_cancelled
from plaza2.cli.command_sender import EXIT_CODES, CommandSender, journal_option, sender_options
from plaza2.cli.options import SECONDS, gateway_options, json_option, partition_option, stacked
from plaza2.cli.output import print_json, print_records, printable
from plaza2.errors import InputError
from plaza2.market.instruments import Instruments
from plaza2.replication.stream import partitioned
from plaza2.scheme.enums import OrderType, Side
from plaza2.trading.inquiry import Unproven, check_order
from plaza2.trading.orders import MoveRegime
from plaza2.trading.parsing import day, number, whole_number
from plaza2.trading.settling import ExpectedOrder


class _Parsed(click.ParamType[Any]):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


PRICE, WHOLE = _Parsed("price", number), _Parsed("n", whole_number)
_REGIMES = ("keep", "set", "if-equal", "less-filled")
_REGIME_NOTES = (
    "",
    " Warning: regime 1 sets this quantity whatever has just traded, and so can refill the order."
    " --regime less-filled takes off what has traded.",
    " If any other quantity is left, the order is cancelled.",
    " What has traded is taken off it.",
)
SIDE = click.Choice(Side, case_sensitive=False)

instrument_options = stacked(
    click.option("--isin-id", type=WHOLE, help="The instrument's number."),
    click.option("--symbol", metavar="CODE", help="A long or short code. The price is then checked too."),
)
client_option = click.option("--client", metavar="CODE", help="The client's three characters, such as A01.")
compliance_option = click.option(
    "--compliance-id", default="M", show_default=True, help="How the order was entered."
)
order_id_option = click.option(
    "--order-id", type=WHOLE, required=True, help="The exchange's number for the order."
)
band_flag = click.option(
    "--outside-band", is_flag=True, help="Send a price outside the band, which the exchange may have widened."
)
iceberg_flag = click.option("--iceberg", is_flag=True, help="The order is an iceberg.")


@click.group()
def order() -> None:
    """Place, move, cancel and check orders."""


def _instrument(
    sender: CommandSender,
    isin_id: int | None,
    symbol: str | None,
    *prices: Decimal,
    outside_band: bool = False,
) -> tuple[int, str]:
    """The isin_id, and a name to show. Only a symbol needs the reference data."""
    if (isin_id is None) == (symbol is None):
        raise InputError("Give either --isin-id or --symbol")
    if isin_id is not None:
        return isin_id, f"instrument {isin_id}"
    with Session(sender.gateway) as session:
        found = Instruments(session).wait_valid(sender.timeout)[str(symbol)]
    for price in prices:
        found.check_price(price, band=False)
        try:
            found.check_price(price, band=not outside_band)
        except InputError as error:
            raise InputError(f"{error}. Add --outside-band to send it anyway.") from None
    return found.isin_id, found.code


def _needed(client: str | None) -> str:
    if client is None:
        raise InputError("Give --client")
    return client


@order.command()
@instrument_options
@client_option
@click.option("--side", type=SIDE, required=True, help="Whether to buy or to sell.")
@click.option("--qty", type=WHOLE, required=True, help="The number of contracts.")
@click.option("--price", type=PRICE, required=True, help="The limit price.")
@click.option(
    "--type",
    "kind",
    type=click.Choice(OrderType, case_sensitive=False),
    default="day",
    help="Day, immediate-or-cancel, fill-or-kill or book-or-cancel.  [default: day]",
)
@click.option("--expires", type=_Parsed("date", day), help="Keep the order over sessions until this date.")
@click.option("--iceberg", "visible", type=WHOLE, help="Show only this many at a time.")
@click.option("--variance", type=WHOLE, help="How much an iceberg's visible part may vary.")
@click.option("--ext-id", type=WHOLE, help="Your number for the order. By default one is made.")
@click.option("--comment", metavar="TEXT", help="Text that comes back with the order's rows.")
@band_flag
@compliance_option
@sender_options
def add(
    sender: CommandSender,
    isin_id: int | None,
    symbol: str | None,
    client: str | None,
    side: Side,
    qty: int,
    price: Decimal,
    kind: OrderType,
    expires: date | None,
    visible: int | None,
    variance: int | None,
    outside_band: bool,
    compliance_id: str,
    **marks: Any,
) -> None:
    """Place an order.

    If the login has cancel-on-disconnect, the exchange cancels the order 20 s after this command exits,
    unless the order has --expires or another program keeps the login active.
    """
    if variance is not None and visible is None:
        raise InputError("--variance goes with --iceberg")
    terms = {
        "client": _needed(client),
        "side": side,
        "qty": qty,
        "price": price,
        "type": kind,
        "expires": expires,
        **marks,
    }
    terms["isin_id"], name = _instrument(sender, isin_id, symbol, price, outside_band=outside_band)
    drafts = sender.drafts(compliance_id)
    command = (
        drafts.add_order(**terms)
        if visible is None
        else drafts.add_iceberg(**terms, visible=visible, variance=variance)
    )
    sender.send(
        [command], f"{side.name} {qty} of {name} at {price} for client {client} ({kind.name.lower()})"
    )


@order.command()
@order_id_option
@instrument_options
@client_option
@iceberg_flag
@sender_options
def cancel(
    sender: CommandSender,
    order_id: int,
    isin_id: int | None,
    symbol: str | None,
    client: str | None,
    iceberg: bool,
) -> None:
    """Cancel an order."""
    isin_id, name = _instrument(sender, isin_id, symbol)
    if iceberg:
        command = sender.drafts().cancel_iceberg(order_id, isin_id=isin_id)
    else:
        command = sender.drafts().cancel_order(order_id, isin_id=isin_id, client=_needed(client))
    sender.send([command], f"Cancel order {order_id} in {name}")


@order.command()
@order_id_option
@instrument_options
@client_option
@click.option("--price", type=PRICE, required=True, help="The new price.")
@click.option("--qty", type=WHOLE, help="The new quantity. By default what is left stays.")
@click.option(
    "--regime",
    type=click.Choice([*_REGIMES, *"0123"]),
    metavar="NAME",
    help="What --qty means: keep (0, with no --qty), set (1, the default), if-equal (2: cancel the order "
    "unless that much is left) or less-filled (3: take off what has traded).",
)
@click.option("--ext-id", type=WHOLE, help="Your number for the new order. By default one is made.")
@iceberg_flag
@band_flag
@compliance_option
@sender_options
def move(
    sender: CommandSender,
    order_id: int,
    isin_id: int | None,
    symbol: str | None,
    client: str | None,
    price: Decimal,
    qty: int | None,
    regime: str | None,
    ext_id: int | None,
    iceberg: bool,
    outside_band: bool,
    compliance_id: str,
) -> None:
    """Give an order a new price. It gets a new number too."""
    regime = regime or ("keep" if qty is None else "set")
    chosen = MoveRegime(int(regime) if regime.isdigit() else _REGIMES.index(regime))
    if iceberg and (qty is not None or chosen):
        raise InputError("Only an iceberg's price can be moved. Leave out --qty and --regime.")
    if (qty is None) != (chosen is MoveRegime.KEEP_QTY):
        raise InputError(f"--regime {regime} {'needs' if qty is None else 'does not go with'} --qty")
    isin_id, name = _instrument(sender, isin_id, symbol, price, outside_band=outside_band)
    drafts = sender.drafts(compliance_id)
    if iceberg:
        command = drafts.move_iceberg(order_id, isin_id=isin_id, price=price, ext_id=ext_id)
    else:
        command = drafts.move_order(
            order_id,
            isin_id=isin_id,
            client=_needed(client),
            price=price,
            qty=qty,
            ext_id=ext_id,
            regime=chosen,
        )
    quantity = "" if qty is None else f", quantity {qty}.{_REGIME_NOTES[chosen]}"
    sender.send([command], f"Move order {order_id} in {name} to {price}{quantity}")


@order.command("cancel-all")
@instrument_options
@client_option
@click.option("--side", type=SIDE, help="Only the orders of this side.")
@click.option("--base-contract", metavar="CODE", help="Only the orders in this base contract.")
@click.option("--ext-id", type=WHOLE, help="Only the orders with this ext_id.")
@click.option(
    "--only", type=click.Choice(["ordinary", "negotiated"]), help="By default both kinds are cancelled."
)
@sender_options
def cancel_all(
    sender: CommandSender, isin_id: int | None, symbol: str | None, only: str | None, **filters: Any
) -> None:
    """Cancel every order that matches. The exchange fines a mass cancel that finds nothing."""
    if filters["ext_id"] and any((isin_id, symbol, filters["side"], filters["base_contract"], only)):
        raise InputError(
            "With --ext-id the exchange ignores the instrument, side, base contract and --only. Drop them."
        )
    if symbol is not None:
        isin_id, _ = _instrument(sender, isin_id, symbol)
    whose = f"client {filters['client']}" if filters["client"] else "EVERY client"
    negotiated = None if only is None else only == "negotiated"
    command = sender.drafts().cancel_all(isin_id=isin_id, negotiated=negotiated, **filters)
    sender.send([command], f"Cancel the matching {only or 'ordinary and negotiated'} orders of {whose}")


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text[:40]!r} is not a time such as 2026-03-02T10:15:00+03:00") from None


@order.command()
@click.option("--ext-id", type=WHOLE, required=True, help="The ext_id that the order was sent with.")
@click.option(
    "--posted-at",
    type=_Parsed("time", _moment),
    help="When it was posted, with the zone. By default the journal's time, or now.",
)
@click.option(
    "--reply-timeout",
    type=SECONDS,
    metavar="S",
    default=60.0,
    show_default=True,
    help="The reply timeout that it was posted with.",
)
@click.option(
    "--isin-id",
    type=WHOLE,
    help="The order's instrument. This and the next four tell it from others with its ext_id.",
)
@click.option("--client", metavar="CODE", help="The order's client.")
@click.option("--side", type=SIDE, help="The order's side.")
@click.option("--price", type=PRICE, help="The order's price.")
@click.option("--qty", type=WHOLE, help="The order's quantity.")
@click.option(
    "--timeout",
    type=SECONDS,
    metavar="S",
    help="How long to look. By default, until a minute after the order could last arrive.",
)
@partition_option
@journal_option
@gateway_options
@json_option
def check(
    gateway: Gateway,
    timeout: float | None,
    partition: int | None,
    journal: str | None,
    as_json: bool,
    **known: Any,
) -> None:
    """Find out whether an order was placed. It exits 4 if the exchange has shown neither."""
    expected = ExpectedOrder(**known)
    ext_id, stream = (
        expected.ext_id,
        None if partition is None else partitioned("FORTS_TRADE_REPL", partition),
    )
    try:
        with Session(gateway) as session:
            reports = check_order(
                session, expected, stream=stream, linger=0, timeout=timeout or ..., journal=journal
            )
    except Unproven as error:
        if as_json:
            print_json(
                {"ext_id": ext_id, "outcome": "unknown", "missing": error.missing, "error": str(error)}
            )
        click.echo(f"Error: {printable(str(error))}", err=True)
        click.get_current_context().exit(EXIT_CODES["unknown"])
    rows = [asdict(report) | {"side": report.side.name.lower()} for report in reports]
    for row in rows:
        del row["is_cancelled_on_disconnect"]
    tell_of_cancelled([report.order_id for report in reports if report.is_cancelled_on_disconnect])
    if as_json:
        print_json({"ext_id": ext_id, "found": bool(rows), "orders": rows})
    else:
        print_records(
            rows, f"No order with ext_id {ext_id} was placed: the log is complete past the reply timeout."
        )
