"""Keeps the chosen streams open, and resumes each once beside its listener to see where that begins."""

import time
from collections.abc import Callable, Sequence

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.operations.observation.sightings import Sightings
from plaza2.replication.changes import Change, Rows, Started
from plaza2.replication.stream import Checkpoint, Stream, is_plain
from plaza2.replication.subscription import Subscription
from plaza2.scheme import catalogue
from plaza2.scheme.facts import HEARTBEAT

PROBE_SECONDS = 30.0
# No order is promised between two listeners, so the second may get a row this much later than the first.
LAG_SECONDS = 3.0


class _Probe:
    """A second listener, resumed at each table's last revision but one, under the name of `stream`."""

    def __init__(
        self, session: Session, seen: Sightings, stream: Stream, scheme_names: dict[str, str]
    ) -> None:
        self._seen, self._life, self._is_alias = seen, seen.life, stream.name != seen.name
        self._tables = {name: table for name, table in seen.tables.items() if len(table.last_two) == 2}
        self._known = {name: tuple(table.last_two) for name, table in self._tables.items()}
        self._came: dict[str, dict[int, int]] = {name: {} for name in self._known}
        self._began = self._loading_at = time.monotonic()
        self._their_life = 0
        start = Checkpoint(seen.life, {scheme_names[name]: rows[0][1] for name, rows in self._known.items()})
        chosen = Stream(stream.name, tuple(start.revisions))
        self._subscription = Subscription(session, chosen, self._take, start=start)

    def is_over(self) -> bool:
        subscription = self._subscription
        now = time.monotonic()
        if not subscription.online:
            self._loading_at = now
        has_all = all(later in self._came[name] for name, (_, (later, _)) in self._known.items())
        # Another stream's life number is enough, and its whole snapshot is not needed.
        is_apart = self._their_life not in (0, self._life)
        if is_apart or (subscription.online and (has_all or now - self._loading_at > LAG_SECONDS)):
            if self._seen.life == self._life:
                self._judge()
        elif subscription.problem is None and now - self._began < PROBE_SECONDS:
            return False
        subscription.close()
        return True

    def _take(self, change: Change) -> None:
        if isinstance(change, Started):
            self._their_life = change.life
        for rows in change.by_table() if isinstance(change, Rows) else ():
            if (name := rows.table.name.lower()) in self._known:
                wanted = dict(self._known[name])
                pairs = zip(rows.column("replid").tolist(), rows.column("replrev").tolist(), strict=True)
                self._came[name] |= {key: revision for key, revision in pairs if key in wanted}

    def _judge(self) -> None:
        counts = self._seen.counts
        if self._is_alias:
            counts["aliases"] += 1
            counts["aliases apart"] += self._their_life != self._life
        if self._their_life != self._life or self._is_alias:
            return
        for name, ((earlier, asked), (later, _)) in self._known.items():
            came = self._came[name]
            # A table that was cleared meanwhile proves nothing, and nor does a row that was written again.
            if self._seen.tables.get(name) is self._tables[name]:
                counts["resumes"] += 1
                counts["resumes with a hole"] += later not in came
                if later in came and came.get(earlier, asked) == asked:
                    counts[
                        "resumes at the revision" if earlier in came else "resumes after the revision"
                    ] += 1


class _Watch:
    """One stream's listener, its sightings, and the probes that are still to be made."""

    def __init__(self, session: Session, stream: Stream) -> None:
        self.seen = Sightings(stream.name)
        self._session = session
        watched = stream.with_table(HEARTBEAT) if self.seen.is_log else stream
        self._subscription = Subscription(session, watched, lambda change: None, rules=self.seen.rules)
        self._to_probe = (
            []
            if catalogue.reloads_from_zero(stream.name)
            else list(dict.fromkeys((stream, stream.on_engine(1))))
        )
        self._probe: _Probe | None = None

    def advance(self) -> None:
        seen, online = self.seen, self._subscription.online
        seen.tick(online)
        if self._probe is not None and self._probe.is_over():
            self._probe = None
        ready = online and any(len(table.last_two) == 2 for table in seen.tables.values())
        if self._probe is None and self._to_probe and ready and seen.scheme is not None:
            stream = self._to_probe.pop(0)
            # If the plain name is refused, there are no two names to compare.
            if stream.name == seen.name or is_plain(seen.scheme.name):
                names = {key: table.name for key, table in seen.scheme.by_name.items()}
                self._probe = _Probe(self._session, seen, stream, names)


def observe(
    gateway: Gateway, streams: Sequence[Stream], seconds: float, stopped: Callable[[], bool] = bool
) -> list[Sightings]:
    """Watch for so many seconds, or until `stopped()`. A stream that fails is opened again."""
    with Session(gateway) as session:
        watches, until = [_Watch(session, stream) for stream in streams], time.monotonic() + seconds
        while time.monotonic() < until and not stopped():
            session.poll()
            for watch in watches:
                watch.advance()
    return [watch.seen for watch in watches]
