"""`plaza2 load`."""

from dataclasses import asdict

import click

from plaza2.backoffice.trade_files.loading import load_trades
from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import print_json, printable
from plaza2.errors import InputError


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--sess-id", type=int, metavar="N", help="The files' session, if the database cannot tell it.")
@click.option("--replace", is_flag=True, help="Take back what an earlier file of the same name had besides.")
@database_options
@json_option
def load(
    files: tuple[str, ...], sess_id: int | None, replace: bool, db: str, db_schema: str | None, as_json: bool
) -> None:
    """Load the exchange's f04 and o04 files of trades.

    Each file loads whole or not at all, and loading it again changes nothing. If one is refused, the others
    are still loaded, and the exit code is 2.
    """
    loaded, refusals = [], []
    for path in files:
        try:
            loaded.append(one := load_trades(path, db, sess_id=sess_id, replace=replace, db_schema=db_schema))
        except InputError as error:
            refusals.append(str(error))
            continue
        if not as_json:
            sessions = f" of session {', '.join(map(str, one.sessions))}" * bool(one.sessions)
            counts = f"{one.added} added, {one.changed} changed, {one.removed} removed"
            click.echo(f"{printable(path)}: {one.trades} trades{sessions}, {counts}")
    if as_json:
        print_json([asdict(one) for one in loaded])
    if refusals:
        raise InputError(" ".join(dict.fromkeys(refusals)))
