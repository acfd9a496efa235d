"""`plaza2 doctor`."""

from typing import TYPE_CHECKING

import click

from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option, stream_option
from plaza2.cli.output import print_json, printable

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway


@click.command()
@stream_option
@database_options
@click.option("--timeout", type=SECONDS, metavar="S", default=10.0, show_default=True, help="For each step.")
@gateway_options
@json_option
def doctor(
    gateway: "Gateway",
    streams: tuple[str, ...],
    db: str,
    db_schema: str | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Check the library, the router, the streams and the database. It sends no command."""
    from plaza2.operations.doctor import examine, passed, shareable_report
    from plaza2.replication.stream import parse_streams
    from plaza2.storage.database import Database

    database, findings = Database(db, db_schema), []
    colours = {"ok": "green", "warning": "yellow", "failed": "red"}
    for finding in examine(gateway, parse_streams(streams or ["refdata", "trade"]), database, timeout):
        findings.append(finding)
        if not as_json:
            status = click.style(f"{finding.status:8}", fg=colours.get(finding.status))
            remedy = f"\n{'':9}{finding.remedy}" if finding.remedy else ""
            click.echo(f"{status} {finding.check}: {printable(finding.detail)}{remedy}")
    if as_json:
        print_json(shareable_report(findings, database))
    click.get_current_context().exit(0 if passed(findings) else 1)
