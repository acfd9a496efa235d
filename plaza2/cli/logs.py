"""Logs on stderr."""

import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime

import click

from plaza2.cli.options import Setting
from plaza2.cli.output import printable, to_json


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a live display replaces sys.stderr while it runs.
        if sys.stderr is not None:
            # A log that cannot be written must not stop the thread that awaits an order's reply.
            with suppress(OSError, ValueError):
                print(self.format(record), file=sys.stderr, flush=True)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return (
            f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname} {printable(record.message)}"
        )


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        line = {
            "time": moment,
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage(),
        }
        return to_json(
            line | ({"traceback": self.formatException(record.exc_info)} if record.exc_info else {})
        )


def log_options() -> list[click.Option]:
    logger = logging.getLogger("plaza2")

    def set_format(_context: click.Context, _option: click.Parameter, name: str) -> None:
        handler = _Handler()
        handler.setFormatter(_JsonFormatter() if name == "json" else _TextFormatter())
        logger.handlers, logger.propagate = [handler], False

    def set_level(_context: click.Context, _option: click.Parameter, level: str) -> None:
        logger.setLevel(level.upper())

    levels = click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)
    formats = click.Choice(["text", "json"], case_sensitive=False)
    return [
        Setting(
            ["--log-level"],
            type=levels,
            default="info",
            expose_value=False,
            callback=set_level,
            help="The least that is logged on stderr.  [default: info]",
        ),
        Setting(
            ["--log-format"],
            type=formats,
            default="text",
            expose_value=False,
            callback=set_format,
            help="How log lines are written.  [default: text]",
        ),
    ]
