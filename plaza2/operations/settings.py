"""plaza2.toml: the settings that it may hold, reading it, and the template of a new one."""

import difflib
import tomllib
from pathlib import Path
from typing import Any

from plaza2 import formats
from plaza2.errors import InputError
from plaza2.files import read_text

FILE_NAME = "plaza2.toml"
FORMAT_VERSION = formats.CONFIGURATION
MAX_BYTES = 1 << 20


# The type of each key. A list holds text, and one text alone stands for a list of it.
SETTINGS: dict[str, type] = {
    "allowed_client": list,
    "app_name": list,
    "archive": list,
    "broker": str,
    "cgate_ini": str,
    "cgate_log": str,
    "cgate_log_level": str,
    "connect": list,
    "db": str,
    "db_schema": str,
    "interface": str,
    "journal": str,
    "json": bool,
    "key_file": str,
    "lib": str,
    "log_file": str,
    "log_format": str,
    "log_level": str,
    "max_age": float,
    "max_qty": int,
    "metrics": str,
    "no_archive": list,
    "order_rate": int,
    "partition": int,
    "password_scheme": str,
    "retry_delay": float,
    "spb_login": str,
    "spb_password_file": str,
    "stream": list,
    "timeout": float,
    "today": bool,
    "until_online": bool,
}
_ACCEPTED: dict[type, tuple[tuple[type, ...], str]] = {
    str: ((str,), "text in quotes"),
    list: ((str,), "text in quotes, or a list of such"),
    bool: ((bool,), "true or false"),
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
}

PRESETS = {
    "backoffice": ("trade", "refdata", "pos", "part", "clr", "fee", "vm"),
    "marketdata": ("refdata", "aggr20", "deals", "common"),
}

_TEMPLATE = """\
# Settings for plaza2. A flag, or a PLAZA2_* variable of the same name, overrides a line of this file.
format = {version}

# The streams that `plaza2 sync` mirrors. To choose tables, write "trade:orders_log,user_deal".
stream = [{streams}]

# Or "postgresql://USER@HOST/DATABASE", with the password in PGPASSWORD or ~/.pgpass.
db = "sqlite:///plaza2.db"
# db_schema = "spectra"

# The CGate library, if it is not where the vendor installs it; "sim" is the simulator.
# Write a Windows path in single quotes.
# lib = '/opt/moex/cgate/lib/libcgate.so'

# The router, and any reserve ones.
# connect = ["p2tcp://127.0.0.1:4001"]
# The names that a router on another machine has registered: one for each command that runs at once.
# app_name = ["plaza2_sync", "plaza2_shell"]

# Every command, reply, opening, closing and change of state, as certification asks. The file rotates.
log_file = 'plaza2.log'

# The program key stays out of this file: set PLAZA2_KEY, or name a file that holds it.
# key_file = '/etc/plaza2/key'

# More tables whose cleared rows are kept. Own orders and deals, clearings, fees and the terms of
# instruments are kept by default.
# archive = ["deals_deal"]

# Prometheus metrics and /health, on 127.0.0.1.
# metrics = "9464"
# log_format = "json"

# Orders typed in the shell.
# order_rate = 30
# max_qty = 100
# allowed_client = ["A01", "007"]
# journal = 'orders.journal'
"""


def write_template(path: str, preset: str) -> None:
    """Write a commented file with the streams of one of PRESETS. Raises InputError if `path` exists."""
    streams = ", ".join(f'"{name}"' for name in PRESETS[preset])
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(_TEMPLATE.format(version=FORMAT_VERSION, streams=streams))
    except FileExistsError:
        raise InputError(f"{path} exists already. Move it away to start again.") from None


def read_settings(path: str | Path = FILE_NAME) -> dict[str, Any]:
    """Returns the settings in the file at `path`, by key. Defaults and variables are not added.

    Raises InputError for a file that is not TOML, an unknown key or stream, or a value of the wrong type.
    """
    path = Path(path)
    try:
        written = tomllib.loads(read_text(path, limit=MAX_BYTES, what="configuration file"))
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        hint = (
            " Write a Windows path in 'single quotes'." if "\\" in str(error) or "hex" in str(error) else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    values: dict[str, Any] = {}
    for typed, value in written.items():
        key = typed.lower().replace("-", "_")
        value = str(value) if key == "metrics" and type(value) is int else value
        key = key.removesuffix("s") if key not in SETTINGS and key.removesuffix("s") in SETTINGS else key
        if key == "format":
            if value != FORMAT_VERSION:
                raise InputError(f"{path} has format {value!r}; this plaza2 reads format {FORMAT_VERSION}")
        elif key not in SETTINGS:
            raise InputError(f"{path}: unknown key {typed!r}. {_advice(key, value)}")
        elif key in values:
            raise InputError(f"{path}: {key} is given twice")
        else:
            values[key] = _checked(path, key, value)
    return values


def _advice(key: str, value: object) -> str:
    if isinstance(value, dict):
        return "The file has no sections: write each key at the top."
    if key == "key" or "password" in key:
        return "Secrets stay out of this file: use PLAZA2_KEY or key_file, and PLAZA2_ROUTER_PASSWORD."
    return f"Did you mean {difflib.get_close_matches(key, SETTINGS, 1, 0)[0]}?"


def _checked(path: Path, key: str, value: Any) -> Any:
    many = SETTINGS[key] is list
    items = value if isinstance(value, list) and many else [value]
    wanted, what = _ACCEPTED[SETTINGS[key]]
    if any(type(item) not in wanted for item in items):
        raise InputError(f"{path}: {key} must be {what}")
    for item in items if key == "stream" else ():
        _check_stream(path, item)
    return items if many else value


def _check_stream(path: Path, text: str) -> None:
    """A name close to a known one is taken for a slip here. Any other full name may be a new stream."""
    from plaza2.scheme import catalogue

    try:
        name = catalogue.resolve_stream(text.partition(":")[0])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if catalogue.base_name(name) not in catalogue.STREAMS and (near := catalogue.nearest_stream(name)):
        raise InputError(
            f"{path}: there is no stream {name}. Did you mean {near}? If it is new, use --stream."
        )
