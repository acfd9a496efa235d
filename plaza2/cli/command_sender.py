"""What the commands that send share: their options, the confirmation, and the report of outcomes."""

import functools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.cancel_on_disconnect import CAUTION, may_cancel
from plaza2.cli.check_line import check_line
from plaza2.cli.options import SECONDS, gateway_options, json_option, setting, stacked
from plaza2.cli.output import plain, print_json, printable, to_json
from plaza2.cli.signals import STOP_SIGNALS
from plaza2.errors import InputError, Plaza2Error
from plaza2.market.instruments import Instruments
from plaza2.scheme.records import Record
from plaza2.trading.batch import IN_FLIGHT, send_batch
from plaza2.trading.checks import Caps, CommandEncoder, find_command
from plaza2.trading.command import Command
from plaza2.trading.journal import Journal
from plaza2.trading.orders import Drafts
from plaza2.trading.outcomes import OutcomeUnknown, Pending, Rejected
from plaza2.trading.settling import ExpectedOrder
from plaza2.trading.trader import PasswordChanger, Trader

EXIT_CODES = {"accepted": 0, "not sent": 1, "rejected": 3, "unknown": 4}
SHOWN_ROWS = 10
# How long the advice waits to learn an instrument's matching engine.
_ENGINE_SECONDS = 3.0

journal_option = setting(
    "--journal", metavar="FILE", help="The file that records each command and its outcome."
)


password_scheme_option = setting(
    "--password-scheme", metavar="FILE", help="The vendor's change_password_messages.ini."
)


@dataclass(frozen=True)
class CommandSender:
    gateway: Gateway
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

    def drafts(self, compliance_id: str = "M") -> Drafts:
        caps = Caps(self.max_qty, self.allowed_clients or None)
        return Drafts(caps, broker_code=self.broker, compliance_id=compliance_id)

    def send(self, commands: Sequence[Command], summary: str = "", lines: Sequence[int] = ()) -> None:
        """Show, confirm, send and report. `lines` are those of a file, if the commands come from one."""
        if self.dry_run:
            shown = [{"command": command.name, "fields": _whole(command)} for command in commands]
            if self.as_json:
                print_json(shown if lines else shown[0])
            else:
                for item in shown:
                    click.echo(_line(item["command"], item["fields"]))
            return
        self._refuse_repeats(commands)
        if not self.yes:
            _confirm(commands, summary)
        results: list[dict[str, Any]] = []
        with ExitStack() as to_the_end:
            for number, result in enumerate(self._results(commands, bool(lines), to_the_end)):
                results.append({"line": lines[number], **result} if lines else result)
                if not self.as_json or (("error" in result or "warning" in result) and not lines):
                    _tell(results[-1], self.as_json)
            if self.as_json:
                _say(to_json(results if lines else results[0]))
            codes = {EXIT_CODES[result["outcome"]] for result in results}
            # Exit 1 invites a second run, which would double the rows that did go.
            click.get_current_context().exit(EXIT_CODES["unknown"] if codes == {0, 1} else max(codes))

    def _refuse_repeats(self, commands: Sequence[Command]) -> None:
        """Before anybody is asked, and for a whole file. The trader checks again as it posts."""
        if self.journal is not None and os.path.exists(self.journal):
            with closing(Journal(self.journal)) as journal:
                for command in commands:
                    journal.refuse_repeat(command)

    def _results(
        self, commands: Sequence[Command], is_file: bool, to_the_end: ExitStack
    ) -> Iterator[dict[str, Any]]:
        """One for each command. It raises only while nothing has been posted."""
        gateway, stop, abandon = self.gateway, threading.Event(), threading.Event()
        if is_password := commands[0].name == "ChangePassword":
            gateway = replace(gateway, subsystems=(*gateway.subsystems, "mqpwd"))

        def on_signal() -> None:
            if stop.is_set() or not is_file:
                abandon.set()
            stop.set()

        started, reported = False, 0
        try:
            with (
                Session(gateway) as session,
                (PasswordChanger if is_password else Trader)(
                    session,
                    rate=self.order_rate,
                    reply_timeout=self.timeout,
                    max_wait=max(5.0, 2 * IN_FLIGHT / self.order_rate),
                    connect_timeout=self.timeout,
                    journal=self.journal,
                    password_scheme=self.password_scheme,
                ) as trader,
            ):
                finished = send_batch(trader, commands, stop, abandon)
                engine_of = _engine_finder(session)
                to_the_end.enter_context(_keeping_the_exit_code(on_signal))
                started = True
                for pending in finished:
                    yield _result(pending, engine_of)
                    reported += 1
        except Exception as error:
            if not started or (isinstance(error, InputError) and not reported):
                raise
            _say(printable(f"Warning: after sending began, {error}"), err=True)
            for command in commands[reported:]:
                yield _lost(command, str(error))


@contextmanager
def _keeping_the_exit_code(on_signal: Callable[[], None]) -> Iterator[None]:
    """Neither a signal nor output that cannot be written may change what the exit code says."""
    # Otherwise the command runs inside some other program, which needs its signals back.
    process_ends = sys.stdout is sys.__stdout__
    before = {number: signal.signal(number, lambda *_: on_signal()) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_IGN if process_ends else handler)
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except (OSError, ValueError):
                # Python flushes once more as it ends, and exits 120 if that fails.
                with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
                    os.dup2(nowhere.fileno(), stream.fileno())


def _say(text: str, err: bool = False) -> None:
    """What stdout will not take goes to stderr."""
    try:
        click.echo(text, err=err)
    except (OSError, ValueError) as error:
        if not err:
            _say(f"The output cannot be written ({error}): {text}", err=True)


def _engine_finder(session: Session) -> Callable[[int | None], int | None]:
    """Reads the reference data when first asked. With no answer, `order check` finds the engine itself."""

    @functools.cache
    def listed() -> Instruments | None:
        with suppress(Plaza2Error):
            return Instruments(session).wait_valid(_ENGINE_SECONDS)
        return None

    @functools.cache
    def engine_of(isin_id: int | None) -> int | None:
        if (instruments := listed()) is None:
            return None
        with session.lock:
            own, every = instruments.partitions_of(isin_id or 0), instruments.partitions_of(0)
        return min(own) if len(own) == 1 < len(every) else None

    return engine_of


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
        help="The login's limit on order commands in a second.",
    ),
    journal_option,
    setting(
        "--max-qty", type=click.IntRange(1), metavar="N", help="Refuse an order for more contracts than this."
    ),
    setting(
        "--allowed-client",
        "allowed_clients",
        metavar="CODE",
        multiple=True,
        help="Refuse orders for any other client. Repeat it for more.",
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


def _whole(command: Command) -> dict[str, Any]:
    """Every field as the message has it, defaults included."""
    message = find_command(command.name)
    hidden = {name: shown for name, shown in command.shown_fields.items() if shown != command.fields[name]}
    return dict(Record(message, CommandEncoder(message).encode(command))) | hidden


def _line(name: object, fields: Any) -> str:
    values = (
        f"{key}={int(value) if isinstance(value, int) else plain(value)}" for key, value in fields.items()
    )
    return printable(f"{name} {' '.join(values)}")


def _confirm(commands: Sequence[Command], summary: str) -> None:
    shown = [
        printable(summary),
        *(_line(command.name, command.shown_fields) for command in commands[:SHOWN_ROWS]),
    ]
    if len(commands) > SHOWN_ROWS:
        shown.append(f"... {len(commands):,} commands in all")
    if any(map(may_cancel, commands)):
        shown.append(CAUTION)
    click.echo("\n".join(filter(None, shown)), err=True)
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError("There is no terminal to confirm on, so nothing was sent. Add --yes to send it.")
    if not click.confirm("Send?", err=True):
        raise Plaza2Error("Not confirmed, so nothing was sent.")


def _heading(command: Command, outcome: str) -> dict[str, Any]:
    result: dict[str, Any] = {"outcome": outcome, "command": command.name}
    if command.ext_ids:
        result |= {"ext_id": command.ext_id} | ({"ext_ids": command.ext_ids} if command.ext_ids[1:] else {})
    return result


def _result(pending: Pending, engine_of: Callable[[int | None], int | None]) -> dict[str, Any]:
    command, error = pending.command, pending.exception()
    if error is None:
        accepted = pending.result()
        reply, warning = dict(accepted), accepted.warning
        order_id = reply.get("iceberg_order_id", reply.get("order_id1"))
        result = _heading(command, "accepted") | ({} if order_id is None else {"order_id": order_id})
        return result | reply | ({"placed": False, "warning": warning} if warning else {})
    if isinstance(error, Rejected):
        details = {"code": error.code, "message": error.text, "meaning": error.meaning, "error": str(error)}
        return _heading(command, "rejected") | details
    if isinstance(error, OutcomeUnknown):
        return _unknown(error, engine_of)
    return _heading(command, "not sent") | {"error": str(error)}


def _lost(command: Command, reason: str) -> dict[str, Any]:
    return _unknown(OutcomeUnknown(command, reason), lambda _: None)


def _unknown(doubt: OutcomeUnknown, engine_of: Callable[[int | None], int | None]) -> dict[str, Any]:
    expected = ExpectedOrder.of(doubt.command, doubt.posted_at, doubt.reply_timeout)
    checks = [check_line(one, engine_of(one.isin_id)) for one in expected]
    error = " Run: ".join([str(doubt), *checks])
    return _heading(doubt.command, "unknown") | {"error": error} | ({"checks": checks} if checks else {})


def _tell(result: dict[str, Any], as_json: bool) -> None:
    place = f"Line {result['line']}: " if "line" in result else ""
    if "error" in result:
        # Each command line stands last on a line of its own, to be copied whole.
        error, *checks = result["error"].rsplit(" Run: ", len(result.get("checks", ())))
        _say("\nRun: ".join(map(printable, [f"{place or 'Error: '}{error}", *checks])), err=not place)
        return
    left_out = ("line", "outcome", "command", "code", "message", "placed", "warning")
    shown = {key: value for key, value in result.items() if key not in left_out}
    if "warning" in result:
        _say(f"{place}{result['warning']} ({_line(result['command'], shown)})", err=as_json and not place)
    else:
        _say(place + _line(f"{result['command']} accepted", shown))
