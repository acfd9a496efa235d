"""Logs on stderr."""

import logging
import sys

import click

from plaza2.cli.options import Setting
from plaza2.cli.output import printable


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a live display replaces sys.stderr while it runs.
        print(self.format(record), file=sys.stderr, flush=True)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return (
            f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname} {printable(record.message)}"
        )


def log_options() -> list[click.Option]:
    def apply(_context: click.Context, _option: click.Parameter, level: str) -> None:
        handler = _Handler()
        handler.setFormatter(_TextFormatter())
        logger = logging.getLogger("plaza2")
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level.upper())

    levels = click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)
    return [
        Setting(
            ["--log-level"],
            type=levels,
            default="info",
            expose_value=False,
            callback=apply,
            help="What to log.",
        )
    ]
