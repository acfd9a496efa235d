"""Logs on stderr, and the options of the complete log."""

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

    handler = _Handler()

    def set_format(_context: click.Context, _option: click.Parameter, name: str) -> None:
        handler.setFormatter(_JsonFormatter() if name == "json" else _TextFormatter())
        others = [other for other in logger.handlers if not isinstance(other, _Handler)]
        logger.handlers, logger.propagate = [handler, *others], False

    def set_level(_context: click.Context, _option: click.Parameter, level: str) -> None:
        # The file gets the information too, however quiet the terminal is.
        handler.setLevel(level.upper())
        logger.setLevel(min(handler.level, logging.INFO))

    def set_file(context: click.Context, _option: click.Parameter, path: str | None) -> None:
        if path and not context.resilient_parsing:
            from plaza2.operations.log_file import log_to_file

            # The root's, so that the error which ends a command is written too.
            context.find_root().with_resource(log_to_file(path))
            context.meta["log_file"] = path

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
        Setting(
            ["--log-file"],
            metavar="FILE",
            expose_value=False,
            callback=set_file,
            help="Also write the complete log here: every command, reply and change of state. It rotates.",
        ),
    ]
