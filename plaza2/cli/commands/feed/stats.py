"""`plaza2 feed stats`."""

import threading
import time
from dataclasses import asdict
from typing import Any

import click

from plaza2.cli.commands.feed.options import FeedSource, selection_options, source_options
from plaza2.cli.options import SECONDS
from plaza2.cli.output import print_json, print_records, print_table
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import Plaza2Error
from plaza2.feeds import Feed, Selection

BOOKS_SHOWN = 20


@click.command()
@click.option("--seconds", type=SECONDS, default=10.0, show_default=True, help="Live: how long to listen.")
@source_options
@selection_options
def stats(source: FeedSource, selection: Selection, seconds: float, as_json: bool) -> None:
    """Count frames, messages, gaps, duplicates and damaged packets.

    --instrument and --message narrow the counts of messages. Frames are counted whatever the filters.
    """
    stop, deadline = threading.Event(), time.monotonic() + seconds
    selection = selection.resolved(source.paths, source.protocol) if source.paths else selection
    with source.open(selection) as handler, on_stop_signal(stop.set):
        while not (source.paths or stop.is_set() or time.monotonic() > deadline):
            handler.poll()
    (print_json if as_json else _print)(_summary(handler, selection))
    if not source.paths:
        if not handler.reader.tally.frames.frames:
            raise Plaza2Error(f"Nothing came in {seconds:g} s. Check --interface and --group.")
        handler.reader.tally.warn()
    handler.reader.tally.require_messages()


def _summary(handler: Feed, selection: Selection) -> dict[str, Any]:
    tally, routes = handler.reader.tally, handler.reader.routes
    streams: list[dict[str, Any]] = [
        {"stream": name, **asdict(counts), "feeds": [feed for feed in routes if routes[feed].name == name]}
        for name, counts in handler.stats.items()
    ]
    return {
        **{name: sum(item[name] for item in streams) for name in ("packets", "gaps", "lost", "duplicates")},
        "messages": handler.counts.total(),
        "damaged": handler.damaged,
        "by_name": handler.counts,
        "streams": streams,
        "books": sorted(key for key in handler.books if selection.wants_instrument(key % (1 << 32))),
        "frames": {
            "total": tally.frames.frames,
            "decoded": tally.decoded_frames,
            "skipped": tally.skipped_frames,
        },
        "unknown_messages": tally.unknown,
        "packets_cut_short": tally.cut_short,
    }


def _print(summary: dict[str, Any]) -> None:
    frames, books = summary["frames"], summary["books"]
    if frames["total"]:
        skipped = [(f"skipped: {reason}", count) for reason, count in frames["skipped"].items()]
        print_table(("frames", "count"), [("decoded", frames["decoded"]), *skipped])
        click.echo()
    print_records([item | {"feeds": " ".join(item["feeds"])} for item in summary["streams"]], "No packets.")
    click.echo()
    unknown = [(f"unknown: {name}", count) for name, count in summary["unknown_messages"].most_common()]
    counts = [*summary["by_name"].most_common(), *unknown]
    print_records([{"message": name, "count": count} for name, count in counts], "")
    click.echo(f"\nDamaged or unknown packets: {summary['damaged']}")
    if summary["packets_cut_short"]:
        click.echo(f"Packets that could not be read past an unknown message: {summary['packets_cut_short']}")
    listed = ", ".join(map(str, books[:BOOKS_SHOWN])) + ", ..." * (len(books) > BOOKS_SHOWN)
    click.echo(f"Instruments with a book: {listed or 'none'}")
