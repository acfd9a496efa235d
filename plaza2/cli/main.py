"""The `plaza2` command, and the exit code of each kind of error."""

import logging
from typing import Any

import click
from click.shell_completion import CompletionItem

from plaza2.cli.command_list import SECTIONS, SUMMARIES, LazyCommands
from plaza2.cli.output import printable, set_up_streams
from plaza2.errors import InputError, Plaza2Error

FAILED = 1
BAD_INPUT = 2


class _Root(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        set_up_streams()
        return super().main(*args, **kwargs)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, summaries in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{name:11}", summary) for name, summary in summaries.items()])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list[CompletionItem]:
        names = sorted(name for name in SUMMARIES if name.startswith(incomplete))
        options = click.Command.shell_complete(self, ctx, incomplete)
        return [*(CompletionItem(name, help=SUMMARIES[name]) for name in names), *options]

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

        from plaza2 import formats, native

        click.echo(f"{ctx.find_root().info_name}, version {version('plaza2')} ({native.describe()})")
        click.echo(f"Formats: {formats.describe()}")
        ctx.exit()


@click.group(
    cls=_Root,
    commands=LazyCommands(),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the formats, and exit.",
)
def main() -> None:
    """Moscow Exchange's derivatives market (SPECTRA) over CGate. New here? Run `plaza2 demo`."""
