"""`plaza2 sessions`."""

from dataclasses import asdict

import click

from plaza2.backoffice.sessions import list_sessions
from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import print_json, print_records
from plaza2.storage.database import Database


@click.command()
@click.option("--last", type=click.IntRange(1), metavar="N", help="Only the last N sessions.")
@database_options
@json_option
def sessions(last: int | None, db: str, db_schema: str | None, as_json: bool) -> None:
    """List the sessions with their dates, proof, verdict and export.

    Each cleared session is reconciled for it, so on a large database give --last.
    """
    found = list_sessions(Database(db, db_schema), last)
    if as_json:
        print_json([asdict(session) for session in found])
        return
    rows = [
        {
            "sess_id": one.sess_id,
            "begin": one.begin and f"{one.begin:%Y-%m-%d %H:%M}",
            "date_clr": one.date_clr,
            "trades": one.trades,
            "proof": "trimmed" if one.trimmed else "proven" if one.proven else "not proven",
            "verdict": one.verdict or "not cleared",
            "export": one.exported_to,
        }
        for one in found
    ]
    print_records(rows, "The database has no session yet.")
