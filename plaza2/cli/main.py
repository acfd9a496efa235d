"""The `plaza2` command, and the exit code of each kind of error."""

import logging
from typing import Any

import click

from plaza2.cli.commands.book import book
from plaza2.cli.commands.completion import completion
from plaza2.cli.commands.demo import demo
from plaza2.cli.commands.doctor import doctor
from plaza2.cli.commands.export import export
from plaza2.cli.commands.feed import feed
from plaza2.cli.commands.history import history
from plaza2.cli.commands.init import init
from plaza2.cli.commands.instruments import instruments
from plaza2.cli.commands.journal import journal
from plaza2.cli.commands.load import load
from plaza2.cli.commands.messages import messages
from plaza2.cli.commands.notices import notices
from plaza2.cli.commands.order import order
from plaza2.cli.commands.password import password
from plaza2.cli.commands.reconcile import reconcile
from plaza2.cli.commands.record import record
from plaza2.cli.commands.recover import recover
from plaza2.cli.commands.replay import replay
from plaza2.cli.commands.report import report
from plaza2.cli.commands.resync import resync
from plaza2.cli.commands.retire import retire
from plaza2.cli.commands.router import router
from plaza2.cli.commands.scheme import scheme
from plaza2.cli.commands.send import send
from plaza2.cli.commands.sessions import sessions
from plaza2.cli.commands.sim import sim
from plaza2.cli.commands.status import status
from plaza2.cli.commands.sync import sync
from plaza2.cli.commands.tail import tail
from plaza2.cli.commands.trim import trim
from plaza2.cli.commands.verify import verify
from plaza2.cli.commands.wait import wait
from plaza2.cli.config import commands_of, config_option
from plaza2.cli.logs import log_options
from plaza2.cli.output import printable, set_up_streams
from plaza2.errors import InputError, Plaza2Error

FAILED = 1
BAD_INPUT = 2


_SECTIONS: dict[str, list[click.Command]] = {
    "Getting started": [demo, sim, init, doctor, scheme, completion],
    "Replication": [sync, status, notices, history, retire, verify, resync, wait, tail, record, replay],
    "The back office": [sessions, report, reconcile, load, export, trim],
    "Orders": [order, send, journal, password, router],
    "The market": [recover, book, instruments, messages, feed],
}


class _Root(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        set_up_streams()
        return super().main(*args, **kwargs)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(f"{command.name:11}", command.get_short_help_str(63)) for command in commands]
                )

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            message = str(error)
            if not isinstance(error, Plaza2Error | OSError):
                logging.getLogger("plaza2").debug("Where it failed:", exc_info=error)
                message = (
                    f"A fault in plaza2: {error!r}. Run with --log-level debug, and report what it prints."
                )
            click.echo(f"Error: {printable(message)}", err=True)
            if "log_file" in ctx.meta:
                from plaza2.cgate import traffic

                traffic.note("ERROR {}".format, message)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def _print_version(ctx: click.Context, _option: click.Parameter, asked: bool) -> None:
    if asked and not ctx.resilient_parsing:
        from importlib.metadata import version

        from plaza2 import native

        click.echo(f"{ctx.find_root().info_name}, version {version('plaza2')} ({native.describe()})")
        ctx.exit()


@click.group(
    cls=_Root,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and exit.",
)
def main() -> None:
    """Moscow Exchange's derivatives market (SPECTRA) over CGate. New here? Run `plaza2 demo`."""


for _command in commands_of(main):
    _command.params += [config_option(), *log_options()]
