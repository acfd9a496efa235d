"""The --config option, which makes plaza2.toml the defaults of the options that are settings."""

import os
from collections.abc import Iterator

import click

from plaza2.cli.options import Setting
from plaza2.operations.settings import FILE_NAME, read_settings


def commands_of(command: click.Command) -> Iterator[click.Command]:
    """The commands that do the work, at any depth."""
    if isinstance(command, click.Group):
        for child in command.commands.values():
            yield from commands_of(child)
    else:
        yield command


def config_option() -> click.Option:
    def apply(context: click.Context, _option: click.Parameter, path: str | None) -> None:
        if context.resilient_parsing or (path is None and not os.path.exists(FILE_NAME)):
            return
        values = read_settings(path or FILE_NAME)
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
