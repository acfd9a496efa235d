"""`plaza2 wait`."""

from dataclasses import asdict

import click

from plaza2.backoffice.waiting import wait_in_mirror
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option, max_age_option
from plaza2.cli.output import print_json
from plaza2.market.sync_events import event_name, event_type, wait_for_event


@click.command()
@click.argument("event", metavar="EVENT")
@click.option(
    "--stream",
    "streams",
    metavar="NAME",
    multiple=True,
    help="A stream that the event must reach.  [default: trade, refdata, pos, part]",
)
@click.option("--sess-id", type=int, metavar="N", help="The event of this trading session.")
@click.option("--new", "only_new", is_flag=True, help="An event that is already there does not count.")
@click.option("--mirror", is_flag=True, help="Wait until the event is in the database that `sync` fills.")
@click.option("--timeout", type=SECONDS, metavar="S", help="Fail if the event has not come by then.")
@max_age_option
@database_options
@gateway_options
@json_option
def wait(
    gateway: Gateway,
    event: str,
    streams: tuple[str, ...],
    sess_id: int | None,
    only_new: bool,
    mirror: bool,
    timeout: float | None,
    max_age: float,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Wait until a sync event, such as session_data_ready, has reached every chosen stream.

    EVENT is a name, or any number.
    """
    kind = event_type(event)
    if mirror:
        found = wait_in_mirror(
            db,
            kind,
            streams,
            db_schema=db_schema,
            sess_id=sess_id,
            only_new=only_new,
            timeout=timeout,
            max_age=max_age,
        )
    else:
        with Session(gateway) as session:
            found = wait_for_event(
                session, kind, streams, sess_id=sess_id, only_new=only_new, timeout=timeout
            )
    if as_json:
        print_json(asdict(found))
    else:
        click.echo(f"{event_name(kind)} of session {found.sess_id} (event {found.event_id})")
