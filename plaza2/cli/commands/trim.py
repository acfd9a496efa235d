"""`plaza2 trim`."""

import sys
from dataclasses import asdict

import click

from plaza2.backoffice.export import trim_history
from plaza2.backoffice.export.results import TrimResult
from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import print_json, printable
from plaza2.cli.progress_bar import progress_bar
from plaza2.errors import InputError, Plaza2Error


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path())
@click.option(
    "--before", type=click.IntRange(0), metavar="SESS_ID", help="Trim the sessions before this one."
)
@click.option(
    "--keep", type=click.IntRange(1), metavar="N", help="Trim all but the last N finished sessions."
)
@click.option("--dry-run", is_flag=True, help="Compare, say what would go, and change nothing.")
@click.option("--yes", is_flag=True, help="Trim without asking.")
@database_options
@json_option
def trim(
    folder: str,
    before: int | None,
    keep: int | None,
    dry_run: bool,
    yes: bool,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Delete from the archives old sessions that an export holds.

    Each is first read back from DIR and compared with the database, value by value. The command exits 1 if
    a chosen session has to stay.
    """

    def run(before: int | None, keep: int | None, *, dry_run: bool) -> TrimResult:
        with progress_bar() as advance:
            return trim_history(
                folder,
                db,
                db_schema=db_schema,
                before=before,
                keep=keep,
                dry_run=dry_run,
                on_progress=advance,
            )

    asking = not (yes or dry_run)
    if asking and not _has_terminal():
        raise InputError(
            "There is no terminal to confirm on, so nothing was trimmed. Add --yes or --dry-run."
        )
    result = run(before, keep, dry_run=dry_run or asking)
    if asking and result.trimmed:
        click.echo("\n".join(_lines(result, "would be")), err=True)
        if not click.confirm("The export will be their only copy. Trim?", err=True):
            raise Plaza2Error("Not confirmed, so nothing was trimmed.")
        # A session that has finished since the question must not widen the answer.
        done = run(result.trimmed[-1].sess_id + 1, None, dry_run=False)
        done.refused.update(result.refused)
        result = done
    if as_json:
        print_json({"dry_run": dry_run, **asdict(result)})
    else:
        lines = _lines(result, "would be" if dry_run else "were")
        click.echo("\n".join(lines) or "There is no session that can be trimmed.")
    for sess_id, reason in result.refused.items():
        click.echo(printable(f"Error: Session {sess_id} stays: {reason}."), err=True)
    if result.refused:
        click.get_current_context().exit(1)


def _has_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def _lines(result: TrimResult, verb: str) -> list[str]:
    return [
        f"Session {each.sess_id} equals the export, and {each.rows:,} rows {verb} deleted."
        + f" Hidden or superseded rows ({each.set_aside:,}) {verb} saved in _plaza2/archives."
        * bool(each.set_aside)
        for each in result.trimmed
    ]
