"""`plaza2 reconcile`."""

from dataclasses import asdict
from datetime import datetime

import click

from plaza2.backoffice.reconciliation import reconciling
from plaza2.backoffice.reconciliation.result import Reconciliation
from plaza2.cli.options import DAY, database_options, json_option
from plaza2.cli.output import attributes_of, print_json, print_records, printable
from plaza2.errors import InputError

_SHOWN = ("client_code", "isin_id", "symbol", "what", "ours", "clearing", "detail")
_WITNESSES = {
    "positions": "the clearing's positions",
    "opening": "yesterday's close",
    "vm": "variation margin",
    "money": "each account's money",
    "fees": "the deals that the fees name",
    "files": "the exchange's files",
}


@click.command()
@click.option(
    "--sess-id", type=int, metavar="N", help="The session to check. By default the last one cleared."
)
@click.option(
    "--date",
    "day",
    type=DAY,
    metavar="DAY",
    help="The session of this day, as 2026-03-17 or 17.03.2026.",
)
@click.option(
    "--accept", "reason", metavar="REASON", help="Accept the session's differences for this reason."
)
@click.option("--only", metavar="CODE", help="Accept only those of this client, symbol or deal.")
@database_options
@json_option
def reconcile(
    sess_id: int | None,
    day: datetime | None,
    reason: str | None,
    only: str | None,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Check a session's trades, fees and money against its clearing.

    Exits with 0 only if they agree, the clearing has arrived whole, and the trades are proven through the
    session. Otherwise it lists the differences or the missing proof, and exits with 1.
    """
    if only is not None and reason is None:
        raise InputError("--only narrows --accept. Give both, or neither.")
    result = reconciling.reconcile(db, sess_id, day=day.date() if day else None, db_schema=db_schema)
    if reason is not None:
        chosen = [
            one
            for one in (*result.differences, *result.accepted)
            if only is None or only in (one.client_code, one.symbol, str(one.id_deal or "") or None)
        ]
        if only is not None and not chosen:
            raise InputError(f"Session {result.sess_id} has no difference of {only}, so none was accepted.")
        reconciling.accept_differences(db, result.sess_id, chosen, reason, db_schema=db_schema)
        result = reconciling.reconcile(db, result.sess_id, db_schema=db_schema)
    for doubt in result.doubts:
        click.echo(f"Not proven: {printable(doubt)}", err=True)
    if as_json:
        print_json({"verdict": result.verdict, **asdict(result)})
    else:
        _show(result)
    if not result:
        click.get_current_context().exit(1)


def _show(result: Reconciliation) -> None:
    if result.accepted:
        print_records(
            [attributes_of(one, (*_SHOWN[:-1], "reason")) for one in result.accepted], "", "Accepted"
        )
    if result.differences:
        print_records([attributes_of(one, _SHOWN) for one in result.differences], "")
    if result.witnesses:
        click.echo(f"Witnesses: {', '.join(_WITNESSES[name] for name in result.witnesses)}.")
    verdict = {
        "differs": f"differs from the clearing. Differences: {len(result.differences)}.",
        "unknown": "cannot be reconciled: a proof is missing.",
        "agrees": "agrees with the clearing.",
    }[result.verdict]
    accepted = f" Accepted differences: {len(result.accepted)}." * bool(result.accepted)
    click.echo(f"Session {result.sess_id} {verdict}{accepted} Positions checked: {result.checked}.")
