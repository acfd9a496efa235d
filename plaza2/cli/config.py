"""plaza2.toml: defaults for the options that are settings."""

import difflib
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from plaza2.cli.options import Setting
from plaza2.errors import InputError
from plaza2.files import read_text

FILE_NAME = "plaza2.toml"
FORMAT_VERSION = 1
MAX_BYTES = 1 << 20


def commands_of(command: click.Command) -> Iterator[click.Command]:
    """The commands that do the work, at any depth."""
    if isinstance(command, click.Group):
        for child in command.commands.values():
            yield from commands_of(child)
    else:
        yield command


def config_option(root: click.Group) -> click.Option:
    def apply(context: click.Context, _option: click.Parameter, path: str | None) -> None:
        if context.resilient_parsing or (path is None and not os.path.exists(FILE_NAME)):
            return
        known = {
            option.key: option
            for command in commands_of(root)
            for option in command.params
            if isinstance(option, Setting)
        }
        values = read_config(Path(path or FILE_NAME), known)
        context.default_map = {
            str(option.name): values[option.key]
            for option in context.command.params
            if isinstance(option, Setting) and option.key in values
        }

    return click.Option(
        ["--config"],
        envvar="PLAZA2_CONFIG",
        metavar="FILE",
        is_eager=True,
        expose_value=False,
        callback=apply,
        help=f"The configuration file.  [default: {FILE_NAME}, if there is one]",
    )


def read_config(path: Path, known: Mapping[str, Setting]) -> dict[str, Any]:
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
        key = key.removesuffix("s") if key not in known and key.removesuffix("s") in known else key
        if key == "format":
            if value != FORMAT_VERSION:
                raise InputError(f"{path} has format {value!r}; this plaza2 reads format {FORMAT_VERSION}")
        elif key not in known:
            raise InputError(f"{path}: unknown key {typed!r}. {_advice(key, value, known)}")
        elif key in values:
            raise InputError(f"{path}: {key} is given twice")
        else:
            values[key] = _checked(path, known[key], value)
    return values


def _advice(key: str, value: object, known: Mapping[str, Setting]) -> str:
    if isinstance(value, dict):
        return "The file has no sections: write each key at the top."
    if key == "key" or "password" in key:
        return "Secrets stay out of this file: use PLAZA2_KEY or key_file, and PLAZA2_ROUTER_PASSWORD."
    return f"Did you mean {difflib.get_close_matches(key, known, 1, 0)[0]}?"


def _checked(path: Path, option: Setting, value: Any) -> Any:
    items = value if isinstance(value, list) and option.multiple else [value]
    wanted: tuple[type, ...] = (str,)
    what = "text in quotes"
    if option.is_flag:
        wanted, what = (bool,), "true or false"
    elif isinstance(option.type, click.types.IntParamType):
        wanted, what = (int,), "a whole number"
    elif isinstance(option.type, click.types.FloatParamType):
        wanted, what = (int, float), "a number"
    if any(type(item) not in wanted for item in items):
        raise InputError(f"{path}: {option.key} must be {what}{', or a list of such' * option.multiple}")
    for item in items if option.key == "stream" else ():
        _check_stream(path, item)
    return items if option.multiple else value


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
