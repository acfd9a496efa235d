"""`plaza2 report`."""

import io
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING, TextIO

import click

from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import plain, printable, to_json
from plaza2.errors import InputError, Plaza2Error

if TYPE_CHECKING:
    from plaza2.backoffice.reports import Report

_DAY = click.DateTime(["%Y-%m-%d", "%d.%m.%Y"])
_FORMATS = ("table", "json", "csv", "xlsx")
# A table must fit a terminal. The other formats have every column.
_SHOWN = {
    "trades": "sess_id moment id_deal client_code symbol side qty price fee kind comment",
    "positions": "sess_id client_code symbol qty_beg qty qty_executed settlement_price vm premium fee",
    "money": "sess_id client_code amount_beg pay vm premium fee other amount_end",
}


@click.command()
@click.argument("subject", type=click.Choice(list(_SHOWN)))
@click.option("--sess-id", type=int, metavar="N", help="One trading session.")
@click.option("--date", "day", type=_DAY, metavar="DAY", help="One day, as 2026-03-17 or 17.03.2026.")
@click.option("--from", "since", type=_DAY, metavar="DAY", help="The first day.")
@click.option("--to", "until", type=_DAY, metavar="DAY", help="The last day.")
@click.option("--client", metavar="CODE", help="A client's code of 3 or 7 characters.")
@click.option("--symbol", metavar="CODE", help="An instrument's long code.")
@click.option("--format", "form", type=click.Choice(_FORMATS), help="By default the file's suffix, or table.")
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
    client: str | None,
    symbol: str | None,
    form: str | None,
    output: str | None,
    require_proof: bool,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Report trades, positions or money, on screen or for Excel.

    What is not proven is said on stderr. If there are no rows and that is not proven, the exit code is 1.
    """
    from plaza2.backoffice import reports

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
        client=client,
        symbol=symbol,
        db_schema=db_schema,
    ) as found:
        if form == "xlsx":
            found.write_xlsx(str(output))
        else:
            with _opened(output, form) as file:
                {"table": _write_table, "json": _write_json, "csv": reports.Report.write_csv}[form](
                    found, file
                )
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
    from plaza2.storage.database import Database

    path = Database(db, db_schema).path
    if output and path and os.path.realpath(output) in (f"{path}{end}" for end in ("", "-wal", "-shm")):
        raise InputError(f"{output} is the database itself. Name another file.")


@contextmanager
def _opened(output: str | None, form: str) -> Iterator[TextIO]:
    from plaza2.backoffice.report_files import replacing

    newline = "" if form == "csv" else None
    if output is not None:
        with replacing(output) as draft, open(draft, "w", encoding="utf-8", newline=newline) as file:
            yield file
        return
    if form == "csv" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(newline="")
    yield sys.stdout
    sys.stdout.flush()


def _write_json(found: "Report", file: TextIO) -> None:
    file.write("[")
    for number, row in enumerate(found):
        file.write(",\n" * bool(number) + to_json(row))
    file.write("]\n")


def _write_table(found: "Report", file: TextIO) -> None:
    """The lines wait on disk until the widths of the columns are known."""
    import tempfile

    names = _SHOWN[found.subject].split()
    widths, numeric = [len(name) for name in names], set[str]()
    with tempfile.SpooledTemporaryFile(1 << 20, "w+", encoding="utf-8") as waiting:

        def add(row: dict[str, object]) -> None:
            cells = [_cell(row, name) for name in names]
            widths[:] = map(max, widths, map(len, cells))
            numeric.update(name for name in names if not isinstance(row.get(name), str | datetime | None))
            waiting.write(json.dumps(cells) + "\n")

        def write(cells: list[str]) -> None:
            padded = (
                cell.rjust(width) if name in numeric else cell.ljust(width)
                for name, cell, width in zip(names, cells, widths, strict=True)
            )
            file.write("  ".join(padded).rstrip() + "\n")

        for row in found:
            add(row)
        for label, total in found.totals.items():
            add({"sess_id": label, **total})
        waiting.seek(0)
        write(names)
        for number, line in enumerate(waiting):
            if number in (0, found.count):
                write(["-" * width for width in widths])
            write(json.loads(line))
    if not found.count:
        file.write("No rows were found.\n")
    file.writelines(f"Not proven: {printable(doubt)}\n" for doubt in found.doubts)


def _cell(row: dict[str, object], name: str) -> str:
    value = row.get(name)
    if isinstance(value, datetime):
        return value.replace(tzinfo=None).isoformat(" ", "milliseconds")
    if name == "symbol" and value is None and "isin_id" in row:
        return f"isin_id {row['isin_id']}"
    return printable(plain(value))
