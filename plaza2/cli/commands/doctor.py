"""`plaza2 doctor`."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cli.options import SECONDS, database_options, gateway_options, json_option, stream_option
from plaza2.cli.output import print_json, print_records, printable
from plaza2.cli.signals import on_stop_signal
from plaza2.operations.doctor import (
    REPORT_IT,
    Finding,
    clock_finding,
    examine,
    log_finding,
    passed,
    shareable_report,
)
from plaza2.operations.observation.observer import observe
from plaza2.operations.observation.report import Observation, judged
from plaza2.replication.stream import Stream, parse_streams
from plaza2.storage.database import Database

_COLOURS = {"ok": "green", "confirmed": "green", "warning": "yellow", "failed": "red"}


@click.command()
@stream_option
@database_options
@click.option("--timeout", type=SECONDS, metavar="S", default=10.0, show_default=True, help="For each step.")
@click.option(
    "--observe",
    type=SECONDS,
    metavar="SECONDS",
    help="Then watch the streams so long, or until Ctrl-C, and judge what plaza2 assumes of them.",
)
@click.option(
    "--save-schemes",
    type=click.Path(file_okay=False),
    metavar="DIR",
    help="Write each stream's scheme here, as the server gives it.",
)
@gateway_options
@json_option
def doctor(
    gateway: Gateway,
    streams: tuple[str, ...],
    db: str,
    db_schema: str | None,
    timeout: float,
    observe: float | None,
    save_schemes: str | None,
    as_json: bool,
) -> None:
    """Check the library, the router, the streams and the database. It sends no command."""
    context, database, findings = click.get_current_context(), Database(db, db_schema), list["Finding"]()
    chosen, observation = parse_streams(streams or ["refdata", "trade"]), None

    def tell(finding: Finding) -> None:
        findings.append(finding)
        if not as_json:
            _print(finding.status, finding.check, finding.detail, finding.remedy, width=8)

    for finding in examine(gateway, chosen, database, timeout, save_schemes=save_schemes):
        if observe is None or finding.check != "clock":
            tell(finding)
    if path := context.meta.get("log_file"):
        tell(log_finding(path))
    opened = {finding.check for finding in findings if finding.status == "ok"}
    if observe is not None and (watched := [stream for stream in chosen if stream.name in opened]):
        observation = _observe(gateway, watched, observe)
        if not as_json:
            _print_observation(observation)
        for finding in _conclusions(observation):
            tell(finding)
    if as_json:
        print_json(shareable_report(findings, database) | (asdict(observation) if observation else {}))
    context.exit(0 if passed(findings) else 1)


def _observe(gateway: Gateway, streams: Sequence[Stream], seconds: float) -> Observation:
    click.echo(f"Observing for {seconds:g} s. Ctrl-C ends it sooner, with a report.", err=True)
    with on_stop_signal((stop := threading.Event()).set):
        return judged(observe(gateway, streams, seconds, stop.is_set))


def _conclusions(observation: Observation) -> Iterator[Finding]:
    yield clock_finding(observation.clock_offset, "no heartbeat came")
    for figures in observation.streams:
        check, share = (
            f"{figures.stream} observed",
            f"{figures.online_seconds:g} s of {figures.watched_seconds:g}",
        )
        if not (figures.online_seconds or figures.live_rows):
            yield Finding(check, "warning", "it did not come online", "Observe for longer.")
        elif not figures.online_at_end or (
            figures.interruptions and figures.online_seconds < 0.9 * figures.watched_seconds
        ):
            remedy = "The verdicts cover only that time. Read the log for the cause."
            yield Finding(check, "warning", f"it was interrupted, and was online for {share}", remedy)
    for item in observation.at_risk:
        yield Finding(
            item.key, "failed", f"plaza2 relies on this, and it is refuted. {item.consequence}", REPORT_IT
        )


def _print_observation(observation: Observation) -> None:
    click.echo()
    for item in observation.assumptions:
        note = "" if item.relied_on or not item.consequence else f". No harm: {item.consequence}"
        _print(item.verdict, item.key, item.assumption, item.evidence + note, width=9)
    click.echo()
    print_records([asdict(figures) for figures in observation.streams], "")
    click.echo()


def _print(status: str, name: str, detail: str, more: str, *, width: int) -> None:
    word = click.style(status.ljust(width), fg=_COLOURS.get(status))
    click.echo(f"{word} {name}: {printable(detail)}")
    if more:
        click.echo(f"{'':{width}} {printable(more)}")
