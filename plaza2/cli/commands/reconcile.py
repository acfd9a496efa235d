"""`plaza2 reconcile`."""

import click

from plaza2.cli.options import database_options, json_option
from plaza2.cli.output import print_json, print_records, printable


@click.command()
@click.option("--sess-id", type=int, metavar="N", required=True, help="The session to check.")
@database_options
@json_option
def reconcile(sess_id: int, db: str, db_schema: str | None, as_json: bool) -> None:
    """Check a session's trades and fees against its clearing.

    Exits with 0 only if they agree, the clearing has arrived whole, and the trades are proven through the
    session. Otherwise it lists the differences or the missing proof, and exits with 1.
    """
    from dataclasses import asdict

    from plaza2.backoffice import reconciliation

    result = reconciliation.reconcile(db, sess_id, db_schema=db_schema)
    for doubt in result.doubts:
        click.echo(f"Not proven: {printable(doubt)}", err=True)
    checked = f"Positions checked: {result.checked}."
    if as_json:
        print_json({"verdict": result.verdict, **asdict(result)})
    elif result.differences:
        print_records([asdict(difference) for difference in result.differences], "")
        click.echo(
            f"Session {sess_id} differs from the clearing. Differences: {len(result.differences)}. {checked}"
        )
    elif result.doubts:
        click.echo(f"Session {sess_id} cannot be reconciled: a proof is missing. {checked}")
    else:
        click.echo(f"Session {sess_id} agrees with the clearing. {checked}")
    if not result:
        click.get_current_context().exit(1)
