"""`plaza2 report`."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import TextIO

import click

from plaza2.backoffice import report_files, reports
from plaza2.backoffice.reports import Report
from plaza2.cli.options import DAY, database_options, json_option
from plaza2.cli.output import printable, to_json
from plaza2.errors import InputError, Plaza2Error
from plaza2.output.files import replacing_named
from plaza2.storage.database import Database

_FORMATS = ("table", "json", "csv", "plain-csv", "xlsx")


@click.command()
@click.argument("subject", type=click.Choice(["trades", "positions", "money"]))
@click.option("--sess-id", type=int, metavar="N", help="One trading session.")
@click.option("--date", "day", type=DAY, metavar="DAY", help="One day, as 2026-03-17 or 17.03.2026.")
@click.option("--from", "since", type=DAY, metavar="DAY", help="The first day.")
@click.option("--to", "until", type=DAY, metavar="DAY", help="The last day.")
@click.option(
    "--by",
    type=click.Choice(["clearing", "moment"]),
    default="clearing",
    show_default=True,
    help="Whether a trade's day is that of its clearing, or its own.",
)
@click.option("--client", metavar="CODE", help="A client's code of 3 or 7 characters.")
@click.option("--symbol", metavar="CODE", help="An instrument's long code.")
@click.option("--format", "form", type=click.Choice(_FORMATS), help="By default the file's suffix, or table.")
@click.option(
    "--lang",
    "language",
    type=click.Choice(["en", "ru"]),
    default="en",
    help="The language of the headings. JSON keeps the columns' names.",
)
@click.option("--output", "-o", metavar="FILE", help="Write to this file.")
@click.option("--require-proof", is_flag=True, help="Exit with 1 if anything is not proven.")
@database_options
@json_option
def report(
    subject: str,
    sess_id: int | None,
    day: datetime | None,
    since: datetime | None,
    until: datetime | None,
    by: str,
    client: str | None,
    symbol: str | None,
    form: str | None,
    language: str,
    output: str | None,
    require_proof: bool,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Report trades, positions or money, on screen, for Excel or for a loader.

    What is not proven is said on stderr. If there are no rows and that is not proven, the exit code is 1.
    """
    if day and (since or until):
        raise InputError("Give either --date, or --from and --to")
    first, last = day or since, day or until
    form = _format(form, output, as_json)
    _protect_database(output, db, db_schema)
    with reports.report(
        db,
        subject,
        sess_id=sess_id,
        since=first.date() if first else None,
        until=last.date() if last else None,
        by=by,
        client=client,
        symbol=symbol,
        db_schema=db_schema,
    ) as found:
        if form == "xlsx":
            found.write_xlsx(str(output), language=language)
        else:
            with _opened(output, form) as file:
                if form == "table":
                    report_files.write_table(found, file, language)
                elif form == "json":
                    _write_json(found, file)
                else:
                    found.write_csv(file, plain=form == "plain-csv", language=language)
    # A table on the screen has shown them already.
    if not (form == "table" and output is None and sys.stdout.isatty() and sys.stderr.isatty()):
        for doubt in found.doubts:
            click.echo(f"Not proven: {printable(doubt)}", err=True)
    if found.doubts and not found.count:
        raise Plaza2Error("No rows were found, but it is not proven that there are none.")
    if found.doubts and require_proof:
        raise Plaza2Error("The report is not proven.")


def _format(form: str | None, output: str | None, as_json: bool) -> str:
    suffix = os.path.splitext(output or "")[1].lower().removeprefix(".")
    if form is None and suffix == "xls":
        raise InputError("plaza2 writes .xlsx, not .xls. Change the file's name.")
    form = form or (suffix if suffix in _FORMATS else "json" if as_json else "table")
    typed = (
        click.get_current_context().get_parameter_source("as_json") is click.core.ParameterSource.COMMANDLINE
    )
    if typed and form != "json":
        raise InputError(f"--json does not go with {form}. Choose one of them.")
    if form == "xlsx" and output is None:
        raise InputError("XLSX needs a file. Name it with --output.")
    return form


def _protect_database(output: str | None, db: str, db_schema: str | None) -> None:
    path = Database(db, db_schema).path
    if output and path and os.path.realpath(output) in (f"{path}{end}" for end in ("", "-wal", "-shm")):
        raise InputError(f"{output} is the database itself. Name another file.")


@contextmanager
def _opened(output: str | None, form: str) -> Iterator[TextIO]:
    newline = "" if form.endswith("csv") else None
    if output is not None:
        with replacing_named(output) as draft, open(draft, "w", encoding="utf-8", newline=newline) as file:
            yield file
        return
    if form.endswith("csv") and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(newline="")
    yield sys.stdout
    sys.stdout.flush()


def _write_json(found: Report, file: TextIO) -> None:
    file.write("[")
    for number, row in enumerate(found):
        file.write((",\n" if number else "") + to_json(row))
    file.write("]\n")
