"""Waiting until a sync event has reached several streams, so that their data agree."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from plaza2.cgate.session import Session
from plaza2.errors import InputError
from plaza2.replication.needs import Needs
from plaza2.replication.stream import parse_streams
from plaza2.replication.tables import LiveTables
from plaza2.scheme import catalogue
from plaza2.scheme.enums import SysEvent
from plaza2.scheme.facts import EVENTS

log = logging.getLogger("plaza2.market")

NEEDS = Needs({EVENTS: "event_id event_type sess_id"})

# `event_type` is an i4.
_TYPES = range(-(2**31), 2**31)
# These open a session, so their sess_id is surely its own. Any other may bear that of the coming day.
_OPENING = (SysEvent.SESSION_STARTED, SysEvent.SESSION_TRANSFER_ORDERS_READY, SysEvent.SESSION_DATA_READY)
# These end a day, so the next session's data outdate them whichever sess_id they bear.
_CLOSING = (
    SysEvent.SETTLPRICECALC_FINISHED,
    SysEvent.SETTLEMENT_SESSION_STARTED,
    SysEvent.SETTLEMENT_SESSION_FINISHED,
    SysEvent.CLEARING_STARTED,
)
# An event that says that something is ready, and the event that says that it is being done again.
_UNDONE_BY: Mapping[int, int] = {
    **dict.fromkeys(_OPENING, SysEvent.CLEARING_STARTED),
    SysEvent.EXTENSION_OF_LIMITS_FINISHED: SysEvent.EXTENSION_OF_LIMITS_STARTED_FOR_CORE,
    SysEvent.BROKER_RECALC_FINISHED: SysEvent.BROKER_RECALC_STARTED,
    SysEvent.SETTLEMENT_SESSION_FINISHED: SysEvent.SETTLEMENT_SESSION_STARTED,
}


@dataclass(frozen=True, slots=True)
class SyncEvent:
    """A row of `sys_events`, by which the exchange marks one moment in several streams.

    `event_id` is the same in each stream. `type` is a number that `SysEvent` usually names, `sess_id` is the
    trading session, and `message` is the exchange's own text.
    """

    event_id: int
    type: int
    sess_id: int
    message: str


def event_type(event: int | str) -> int:
    """The number of a sync event, given its name in any letter case or any number. Raises InputError."""
    text = str(event).strip().lower()
    names = {member.name.lower(): int(member) for member in SysEvent}
    if text in names:
        return names[text]
    if re.fullmatch("-?[0-9]{1,10}", text) and int(text) in _TYPES:
        return int(text)
    near = get_close_matches(text[:100], names, n=1)
    raise InputError(
        f"{text[:100]!r} is not a sync event. {f'Did you mean {near[0]}? ' if near else ''}"
        f"Give its 32-bit number, or one of {', '.join(names)}."
    )


def event_name(kind: int) -> str:
    return SysEvent(kind).name.lower() if kind in set(SysEvent) else f"sync event {kind}"


class EventWatch:
    """A wait for an event, decided from the streams' `sys_events` rows, wherever those are read from."""

    def __init__(self, event: int | str, streams: Iterable[str], sess_id: int | None, only_new: bool) -> None:
        self._event, self._sess_id = event_type(event), sess_id
        self.name = event_name(self._event)
        named = list(streams)
        self.streams = [
            stream.name for stream in parse_streams(named or catalogue.usual_streams(self._event))
        ]
        for name in self.streams:
            if not catalogue.carries(name, self._event):
                raise InputError(f"{name} never carries {self.name}. Leave it out.")
        # Nothing says which streams carry an undocumented event, so only those that the user names must.
        self._enough = all if named or catalogue.is_documented(self._event) else any
        self._after: int | None = None if only_new else -1
        self._may_be_gone = self._event in catalogue.events("9.0") - catalogue.events("9.3")

    def begin(self, rows: Sequence[Iterable[Mapping[str, Any] | Any]]) -> None:
        """Note what was there at the start, if only a new event counts. Later calls change nothing."""
        if self._after is None:
            self._after = max((row["event_id"] for part in rows for row in part), default=-1)

    def reached(self, rows: Sequence[Iterable[Mapping[str, Any] | Any]]) -> SyncEvent | None:
        """`rows` has the rows of each stream, all of them past their snapshots."""
        if self._may_be_gone:
            self._warn_if_gone(rows)
        seen = [
            [SyncEvent(r["event_id"], r["event_type"], r["sess_id"], r.get("message") or "") for r in part]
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
        passed = (any(e.event_id >= target.event_id for e in part) for part in seen)
        return target if self._enough(passed) else None

    def _warn_if_gone(self, rows: Sequence[Iterable[Mapping[str, Any] | Any]]) -> None:
        """Only a warning, since a server's version is a guess. 9.3 gave every `sys_events` a time."""
        for name, part in zip(self.streams, rows, strict=True):
            old = catalogue.stream_scheme(name).by_name[EVENTS] if catalogue.is_known(name) else None
            if old and "server_time" not in old.by_name and any("server_time" in row for row in part):
                log.warning("The server looks like SPECTRA 9.3 or later, which never sends %s.", self.name)
                self._may_be_gone = False
                return


def _outdates(later: SyncEvent, event: SyncEvent) -> bool:
    if later.event_id <= event.event_id:
        return False
    if event.type in _CLOSING and later.type == SysEvent.SESSION_DATA_READY:
        return True
    return later.type == _UNDONE_BY.get(event.type) or (
        later.type in _OPENING and later.sess_id > event.sess_id
    )


def wait_for_event(
    session: Session,
    event: int | str,
    streams: Iterable[str] = (),
    *,
    sess_id: int | None = None,
    only_new: bool = False,
    timeout: float | None = None,
) -> SyncEvent:
    """Poll `session` until the same event of one type is in every one of `streams`, and return it.

    `event` is a SysEvent, its name or any number, and `sess_id` narrows it to one trading session. Unless
    `only_new`, one that is already there counts, if no later event has outdated it. With no `streams` the
    usual ones are watched, and an event that no manual describes counts once any of them has it.

    Raises InputError for an unknown name or a stream that never carries the event, and WaitTimeout after
    `timeout` seconds.
    """
    watch = EventWatch(event, [streams] if isinstance(streams, str) else streams, sess_id, only_new)
    found: list[SyncEvent] = []
    with ExitStack() as opened:
        parts = [
            opened.enter_context(LiveTables(session, f"{name}:{EVENTS}", needs=NEEDS))
            for name in watch.streams
        ]

        def reached() -> bool:
            for part in parts:
                if part.failure is not None:
                    raise part.failure
            if all(part.valid for part in parts):
                found.extend(filter(None, [watch.reached([part[EVENTS].values() for part in parts])]))
            return bool(found)

        session.wait(reached, timeout, f"{watch.name} in {', '.join(watch.streams)}")
    return found[0]
