"""The options that commands share. Each comes from a flag, then a variable, then plaza2.toml."""

import functools
import os
import re
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from plaza2.errors import InputError

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway

F = TypeVar("F", bound=Callable[..., Any])

DEFAULT_DB = "sqlite:///plaza2.db"
SECONDS = click.FloatRange(0, 1e9, min_open=True)


class Setting(click.Option):
    """An option that plaza2.toml and a PLAZA2_* variable may also give.

    `key` is its name in the file, and needs a line in `plaza2.operations.settings.SETTINGS`.
    """

    def __init__(self, names: list[str], **attributes: Any) -> None:
        super().__init__(names, **attributes)
        self.key = self.opts[0].removeprefix("--").replace("-", "_")
        self.envvar = f"PLAZA2_{self.key.upper()}"


def setting(*names: str, **attributes: Any) -> Callable[[F], F]:
    return click.option(*names, cls=Setting, **attributes)


def stacked(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    return lambda function: functools.reduce(
        lambda inner, outer: outer(inner), reversed(decorators), function
    )


json_option = setting("--json", "as_json", is_flag=True, help="Print the result as JSON.")

partition_option = setting(
    "--partition",
    type=click.IntRange(0, 127),
    metavar="N",
    help="Read the _MATCH<N> streams of one matching engine.",
)
patience_option = click.option(
    "--timeout",
    type=SECONDS,
    metavar="S",
    default=180.0,
    show_default=True,
    help="How long to wait to catch up.",
)

max_age_option = setting(
    "--max-age",
    type=SECONDS,
    metavar="S",
    default=60.0,
    show_default=True,
    help="How recently a mirrored stream must have been proven complete.",
)

stream_option = setting(
    "--stream",
    "streams",
    metavar="NAME[:TABLE,...]",
    multiple=True,
    help="A stream, such as FORTS_TRADE_REPL or trade, and optionally its tables. Repeat it for more.",
)

database_options = stacked(
    setting(
        "--db",
        metavar="URL",
        default=DEFAULT_DB,
        show_default=True,
        help="The database, as a SQLAlchemy URL.",
    ),
    setting("--db-schema", metavar="NAME", help="The PostgreSQL schema to use."),
)

_GATEWAY_OPTIONS = stacked(
    setting("--lib", metavar="PATH", help="The CGate library, or `sim` for the simulator."),
    setting(
        "--connect",
        metavar="URL",
        multiple=True,
        help="A CGate connection string; repeat it for a reserve router.  [default: p2tcp://127.0.0.1:4001]",
    ),
    setting(
        "--app-name",
        metavar="NAME",
        multiple=True,
        help="A name that a remote router has registered. Give one for each command that runs at once.",
    ),
    setting("--key-file", metavar="FILE", help="A file with the program key, if PLAZA2_KEY is not set."),
    setting("--cgate-ini", metavar="FILE", help="CGate's logging configuration."),
    setting("--cgate-log", metavar="WHERE", help="Where CGate logs: std, null, p2 or p2:SECTION."),
    setting(
        "--cgate-log-level",
        metavar="LEVEL",
        default="notice",
        help="The level of CGate's own log. At info and below, it shows the key.",
    ),
    setting(
        "--retry-delay",
        type=SECONDS,
        metavar="S",
        default=1.0,
        help="The first pause before something is reopened.",
    ),
)


def gateway_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the options that say how to reach the exchange, and passes them as one `gateway`."""

    @functools.wraps(function)
    def with_gateway(**arguments: Any) -> Any:
        gateway = _gateway(arguments)
        return function(gateway=gateway, **arguments)

    return _GATEWAY_OPTIONS(with_gateway)


def _gateway(arguments: dict[str, Any]) -> "Gateway":
    from plaza2.cgate.gateway import DEFAULT_ROUTER, Gateway
    from plaza2.cgate.library import Library

    lib = arguments.pop("lib")
    if lib == "sim":
        from plaza2.sim.library.stand_in import StandIn

        lib = Library(StandIn(), source="simulator")
    # The sync takes names from the front and the rest from the back, so they meet only when all are in use.
    names = arguments.pop("app_name")[:: 1 if click.get_current_context().command.name == "sync" else -1]
    return Gateway(
        lib,
        arguments.pop("connect") or DEFAULT_ROUTER,
        key=read_secret("key", arguments.pop("key_file")),
        ini=arguments.pop("cgate_ini"),
        log=arguments.pop("cgate_log"),
        log_level=arguments.pop("cgate_log_level"),
        retry_delay=arguments.pop("retry_delay"),
        app_names=names,
    )


def read_secret(name: str, path: str | None) -> str | None:
    """The secret in the file that a flag names, else in PLAZA2_<NAME>, else in a file named otherwise."""
    from plaza2.files import read_text

    source = click.get_current_context().get_parameter_source(f"{name}_file")
    in_variable = os.environ.get(f"PLAZA2_{name.upper()}")
    if path is None or (in_variable and source is not click.core.ParameterSource.COMMANDLINE):
        return in_variable
    text = read_text(path, limit=4096, what=f"{name} file").strip()
    if not re.fullmatch(r"[^\n]+", text):
        raise InputError(f"{path} must hold the {name} alone, on one line")
    return text


def ask_secret(variable: str, prompt: str, *, twice: bool = False) -> str:
    """The secret in the environment's `variable`, else typed unseen at the terminal."""
    if value := os.environ.get(variable):
        return value
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError(f"There is no terminal to ask on. Set {variable}.")
    return str(click.prompt(prompt, hide_input=True, confirmation_prompt=twice, err=True))


DAY = click.DateTime(["%Y-%m-%d", "%d.%m.%Y"])
