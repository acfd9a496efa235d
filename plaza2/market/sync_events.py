"""Waiting until a sync event has reached several streams, so that their data agree."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from plaza2.cgate.session import Session
from plaza2.errors import InputError
from plaza2.replication.stream import parse_streams
from plaza2.replication.tables import LiveTables
from plaza2.scheme import catalogue
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.facts import EVENTS


@dataclass(frozen=True, slots=True)
class SyncEvent:
    event_id: int
    type: int
    sess_id: int
    message: str


class EventWatch:
    """Decides from the streams' `sys_events` rows, wherever those are read from."""

    def __init__(self, event: SysEvent, streams: Iterable[str], sess_id: int | None, only_new: bool) -> None:
        chosen = list(streams) or catalogue.usual_streams(event)
        self.streams = [stream.name for stream in parse_streams(chosen)]
        for name in self.streams:
            if not catalogue.carries(name, event):
                raise InputError(f"{name} never carries {event.name.lower()}. Leave it out.")
        self._event, self._sess_id = event, sess_id
        self._after: int | None = None if only_new else -1

    def begin(self, rows: Sequence[Iterable[Mapping[str, Any] | Any]]) -> None:
        """Note what was there at the start, if only a new event counts. Later calls change nothing."""
        if self._after is None:
            self._after = max((row["event_id"] for part in rows for row in part), default=-1)

    def reached(self, rows: Sequence[Iterable[Mapping[str, Any] | Any]]) -> SyncEvent | None:
        """`rows` has the rows of each stream, all of them past their snapshots."""
        seen = [
            [SyncEvent(r["event_id"], r["event_type"], r["sess_id"], r["message"]) for r in part]
            for part in rows
        ]
        events = sorted({event for part in seen for event in part}, key=lambda event: event.event_id)
        if self._after is None:
            self._after = events[-1].event_id if events else -1
        wanted = [e for e in events if e.type == self._event and self._sess_id in (None, e.sess_id)]
        if not wanted or (target := wanted[-1]).event_id <= self._after:
            return None
        if self._sess_id is None and self._after < 0 and any(_outdates(later, target) for later in events):
            return None
        # A stream that shows a later event has passed this one, even if a clean-up has removed it since.
        return target if all(any(e.event_id >= target.event_id for e in part) for part in seen) else None


def _outdates(later: SyncEvent, event: SyncEvent) -> bool:
    clearing = later.type == SysEvent.CLEARING_STARTED and event.type == SysEvent.SESSION_DATA_READY
    return later.event_id > event.event_id and (later.sess_id > event.sess_id or clearing)


def wait_for_event(
    session: Session,
    event: SysEvent,
    streams: Iterable[str] = (),
    *,
    sess_id: int | None = None,
    only_new: bool = False,
    timeout: float | None = None,
) -> SyncEvent:
    """Wait until the same event of this type is in every one of `streams`, and return it.

    Unless `only_new`, one that is already there counts, if no later session or clearing has outdated it.
    """
    watch = EventWatch(SysEvent(event), [streams] if isinstance(streams, str) else streams, sess_id, only_new)
    found: list[SyncEvent] = []
    with ExitStack() as opened:
        parts = [
            opened.enter_context(closing(LiveTables(session, f"{name}:{EVENTS}"))) for name in watch.streams
        ]

        def reached() -> bool:
            if all(part.online for part in parts):
                found.extend(filter(None, [watch.reached([part[EVENTS].values() for part in parts])]))
            return bool(found)

        session.wait(reached, timeout, f"{SysEvent(event).name.lower()} in {', '.join(watch.streams)}")
    return found[0]
