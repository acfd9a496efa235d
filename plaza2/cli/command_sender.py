"""What the commands that send share: their options, the confirmation, and the report of outcomes."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from plaza2.cli.options import SECONDS, gateway_options, json_option, setting, stacked
from plaza2.cli.output import plain, print_json, printable
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError, Plaza2Error

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway
    from plaza2.trading.command import Command
    from plaza2.trading.orders import Drafts
    from plaza2.trading.outcomes import Pending

EXIT_CODES = {"accepted": 0, "not sent": 1, "rejected": 3, "unknown": 4}
SHOWN_ROWS = 10

journal_option = setting(
    "--journal", metavar="FILE", help="The file that records each command and its outcome."
)


password_scheme_option = setting(
    "--password-scheme", metavar="FILE", help="The vendor's change_password_messages.ini."
)


@dataclass(frozen=True)
class CommandSender:
    gateway: "Gateway"
    broker: str | None
    yes: bool
    dry_run: bool
    timeout: float
    order_rate: int
    journal: str | None
    max_qty: int | None
    allowed_clients: tuple[str, ...]
    as_json: bool
    password_scheme: str | None = None

    def drafts(self, compliance_id: str = "M") -> "Drafts":
        from plaza2.trading.checks import Caps
        from plaza2.trading.orders import Drafts

        caps = Caps(self.max_qty, self.allowed_clients or None)
        return Drafts(caps, broker_code=self.broker, compliance_id=compliance_id)

    def send(self, commands: "Sequence[Command]", summary: str = "", lines: Sequence[int] = ()) -> None:
        """Show, confirm, send and report. `lines` are those of a file, if the commands come from one."""
        if self.dry_run:
            shown = [{"command": command.name, "fields": _whole(command)} for command in commands]
            if self.as_json:
                print_json(shown if lines else shown[0])
            else:
                for item in shown:
                    click.echo(_line(item["command"], item["fields"]))
            return
        if not self.yes:
            _confirm(commands, summary)
        results = []
        for number, result in enumerate(self._results(commands)):
            results.append({"line": lines[number], **result} if lines else result)
            if not self.as_json or (result["outcome"] != "accepted" and not lines):
                _tell(results[-1])
        if self.as_json:
            print_json(results if lines else results[0])
        click.get_current_context().exit(max(EXIT_CODES[result["outcome"]] for result in results))

    def _results(self, commands: "Sequence[Command]") -> Iterator[dict[str, Any]]:
        from plaza2.cgate.session import Session
        from plaza2.trading.batch import IN_FLIGHT, send_batch
        from plaza2.trading.trader import Trader

        gateway, stop = self.gateway, threading.Event()
        if commands[0].name == "ChangePassword":
            gateway = replace(gateway, subsystems=(*gateway.subsystems, "mqpwd"))
        with (
            Session(gateway) as session,
            Trader(
                session,
                rate=self.order_rate,
                reply_timeout=self.timeout,
                max_wait=max(5.0, 2 * IN_FLIGHT / self.order_rate),
                connect_timeout=self.timeout,
                journal=self.journal,
                password_scheme=self.password_scheme,
            ) as trader,
        ):
            finished = send_batch(trader, commands, stop)
            with on_stop_signal(stop.set):
                yield from map(_result, finished)


_OPTIONS = stacked(
    setting("--broker", metavar="CODE", help="The broker firm's code, for a clearing firm's login."),
    click.option("--yes", is_flag=True, help="Send without asking."),
    click.option("--dry-run", is_flag=True, help="Print the message and send nothing."),
    click.option(
        "--timeout", type=SECONDS, metavar="S", default=60.0, help="For the gateway, and for the reply."
    ),
    setting(
        "--order-rate",
        type=click.IntRange(1, 3000),
        metavar="N",
        default=30,
        help="The login's limit a second.",
    ),
    journal_option,
    setting("--max-qty", type=click.IntRange(1), metavar="N", help="Refuse a larger order."),
    setting(
        "--allowed-client", "allowed_clients", metavar="CODE", multiple=True, help="Refuse other clients."
    ),
    gateway_options,
    json_option,
)


def sender_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds the options of a command that sends, and passes them as one `sender`."""

    @functools.wraps(function)
    def with_sender(**arguments: Any) -> None:
        names = [name for name in CommandSender.__annotations__ if name in arguments]
        function(CommandSender(**{name: arguments.pop(name) for name in names}), **arguments)

    return _OPTIONS(with_sender)


def _whole(command: "Command") -> dict[str, Any]:
    """Every field as the message has it, defaults included."""
    from plaza2.scheme.records import Record
    from plaza2.trading.checks import Encoder, find_command

    message = find_command(command.name)
    hidden = {name: shown for name, shown in command.shown_fields.items() if shown != command.fields[name]}
    return dict(Record(message, Encoder(message).encode(command))) | hidden


def _line(name: object, fields: Any) -> str:
    values = (
        f"{key}={int(value) if isinstance(value, int) else plain(value)}" for key, value in fields.items()
    )
    return printable(f"{name} {' '.join(values)}")


def _confirm(commands: "Sequence[Command]", summary: str) -> None:
    shown = [
        printable(summary),
        *(_line(command.name, command.shown_fields) for command in commands[:SHOWN_ROWS]),
    ]
    if len(commands) > SHOWN_ROWS:
        shown.append(f"... {len(commands):,} commands in all")
    click.echo("\n".join(filter(None, shown)), err=True)
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError("There is no terminal to confirm on, so nothing was sent. Add --yes to send it.")
    if not click.confirm("Send?", err=True):
        raise Plaza2Error("Not confirmed, so nothing was sent.")


def _result(pending: "Pending") -> dict[str, Any]:
    from plaza2.trading.outcomes import NotSent, Rejected

    command, error = pending.command, pending.exception()
    result: dict[str, Any] = {"outcome": "accepted", "command": command.name}
    if command.ext_ids:
        result |= {"ext_id": command.ext_id} | ({"ext_ids": command.ext_ids} if command.ext_ids[1:] else {})
    if error is None:
        reply = dict(pending.result())
        order_id = reply.get("iceberg_order_id", reply.get("order_id1"))
        return result | ({} if order_id is None else {"order_id": order_id}) | reply
    if isinstance(error, Rejected):
        result |= {"outcome": "rejected", "code": error.code, "message": error.text, "meaning": error.meaning}
    else:
        result["outcome"] = "not sent" if isinstance(error, NotSent) else "unknown"
    checks = "".join(
        f" Run: plaza2 order check --ext-id {n}" for n in command.ext_ids if result["outcome"] == "unknown"
    )
    return result | {"error": f"{error}{checks}"}


def _tell(result: dict[str, Any]) -> None:
    place = f"Line {result['line']}: " if "line" in result else ""
    if "error" in result:
        click.echo(printable(f"{place or 'Error: '}{result['error']}"), err=not place)
        return
    left_out = ("line", "outcome", "command", "code", "message")
    click.echo(
        place + _line(f"{result['command']} accepted", {k: v for k, v in result.items() if k not in left_out})
    )
