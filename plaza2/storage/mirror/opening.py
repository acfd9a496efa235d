"""One opening of a stream: its snapshot, going online, and the rows after that."""

from collections.abc import Collection, Mapping, Sequence

from plaza2.replication.changes import Cleared, Rows
from plaza2.scheme.facts import HEARTBEAT, MESSAGES, MESSAGES_STREAM
from plaza2.scheme.model import MessageLayout
from plaza2.storage.backend import Backend
from plaza2.storage.history import life_change
from plaza2.storage.history.clearings import Clearings, cut_after_events
from plaza2.storage.history.gaps import GapFinder
from plaza2.storage.history.resending import Resending
from plaza2.storage.history.taken_back import TakenBack
from plaza2.storage.messages import MessageLog
from plaza2.storage.mirror.reload import StagedReload
from plaza2.storage.mirror.table import TableWriter
from plaza2.storage.notice_writer import NoticeWriter
from plaza2.storage.own_tables import UNREADABLE, TableState
from plaza2.storage.stream_state import StreamState


class Opening:
    """One opening of a stream, as the mirror writes it.

    Its rows belong to `life`. `witnessed` says that we saw that life begin.
    """

    def __init__(
        self,
        backend: Backend,
        state: StreamState,
        notices: NoticeWriter,
        messages: MessageLog,
        *,
        life: int,
        witnessed: bool,
    ) -> None:
        # The chosen tables.
        self.tables: list[TableState] = []
        self._backend = backend
        self._state = state
        self._notices = notices
        self._messages = messages
        self._life = life
        self._witnessed = witnessed
        self._online = False
        self._writers: dict[str, TableWriter | StagedReload] = {}
        # The revision of each resumed table's last row, which the server may send a second time.
        self._held: dict[str, int] = {}
        self._gaps = GapFinder(backend, state.stream.name, notices)
        self._taken_back = TakenBack(backend, notices, life)
        self._resending = Resending(backend, state, life)
        self._clearings: Clearings | None = None
        self._routine = False

    def begin(self, chosen: Mapping[str, MessageLayout], *, resumed: Collection[str], skipped: int) -> None:
        """Decide where each table's rows go. Those not `resumed` are sent from the start."""
        backend, state = self._backend, self._state
        self.tables = [state.tables[name] for name in chosen]
        for name, table in state.tables.items():
            if name not in chosen and state.stream.wants(name):
                # The server no longer has it, and may refuse an opening that names it.
                table.revision = 0
        self._routine = state.phase == "online"
        if any(filing.of_clearing for filing in state.facts.filed.values()):
            tables = dict(zip(chosen, self.tables, strict=True))
            if state.life is not None and state.life != self._life:
                Clearings(backend, state.clearing, tables, state.life).judge_before_loss()
            self._clearings = Clearings(backend, state.clearing, tables, self._life)
        # A log's old life is void at once. Positions and limits are better old than missing.
        if not state.facts.from_zero:
            self._enter_life()
        reloading = [name for name in chosen if name not in resumed]
        staged = any(state.tables[name].row_count != 0 for name in reloading)
        if not staged:
            self._enter_life()
        if reloading and state.phase != "online":
            # What is sent in this opening may bear on a table that was not chosen in the last.
            state.seen.days_applied = 0
        if HEARTBEAT not in resumed and state.seen.heartbeat_revision:
            # The server's revisions may have gone back.
            state.seen.restart_revisions()
        self._resending.expect({*chosen, HEARTBEAT}.difference(resumed))
        self._taken_back.resume(self.tables)
        for name, message in chosen.items():
            table = state.tables[name]
            if name in resumed:
                self._held[name], table.revision = table.revision, max(table.revision, skipped)
            elif not staged:
                table.revision = 0
            kind = StagedReload if staged and name not in resumed else TableWriter
            self._writers[name] = kind(backend, table, message, self._life)

    def write(self, parts: Sequence[Rows]) -> int:
        """Returns the number of rows in the chosen tables."""
        return sum(map(self._write, cut_after_events(parts) if self._clearings else [Rows.join(parts)]))

    def _write(self, rows: Rows) -> int:
        state, parts, count = self._state, list(rows.by_table()), 0
        if state.life == self._life:
            state.seen.follow(parts, is_log=state.facts.log, online=self._online)
            self._resending.follow(parts)
        news = self._clearings.news(parts) if self._clearings else []
        for part in parts:
            if writer := self._writers.get(name := part.table.name.lower()):
                # A table that gets no other row is not touched, so a lock on it holds up nothing.
                held = self._held.pop(name, None)
                is_held = len(part) == 1 and not self._online and part.column("replrev")[0] == held
                if (state.stream.name, name) == (MESSAGES_STREAM, MESSAGES):
                    self._messages.note(writer.state, part, staged=isinstance(writer, StagedReload))
                for detail in () if is_held else writer.write(part):
                    self._notices.add(writer.state.name, UNREADABLE, detail)
                self._taken_back.follow(writer.state, part)
                count += len(part)
        if self._clearings:
            self._clearings.follow(news, online=self._online)
        return count

    def clear(self, change: Cleared) -> None:
        state = self._state
        if self._online:
            self._judge_resending()
        self._resending.clear(change)
        if change.everything and change.table == HEARTBEAT:
            state.seen.restart_revisions()
        if change.everything:
            self._held.pop(change.table, None)
        if writer := self._writers.get(change.table):
            if not (self._online or self._witnessed) and state.life == self._life:
                self._gaps.judge_clean_up(writer.state, change, state.seen, state.complete_to)
            if self._clearings and writer.state.row_count and change.below > writer.state.revision:
                self._clearings.judge_before_loss()
            if change.everything and isinstance(writer, TableWriter):
                self._resending.doubt(writer.state)
            writer.clear(change)

    def go_online(self) -> None:
        """The snapshot is whole, so readers may see it."""
        self._enter_life()
        for name, writer in self._writers.items():
            table = writer.state
            if isinstance(writer, StagedReload):
                self._writers[name], withdrawn = writer.publish(self._resending.doubt)
                if withdrawn:
                    self._taken_back.doubt(table)
            table.cleared_below, table.reload_pending = table.cleared_below or 0, False
        self._messages.end_reload(published=True)
        self._gaps.finish(self.tables, self._state.seen)
        if self._clearings:
            self._clearings.judge_snapshot(routine=self._routine)
        self._online = True

    def settle(self) -> None:
        """Draw what follows from the rows so far. Nothing does until the snapshot is whole."""
        if not self._online:
            return
        state, seen = self._state, self._state.seen
        seen.whole_moment, seen.whole_revision = seen.last_moment, seen.proven_revision
        for table in self.tables:
            table.proven_revision = seen.proven_revision
        for table in life_change.replace_new_days(self._backend, state, self._writers, self._life):
            self._taken_back.doubt(table)
        self._judge_resending()
        self._taken_back.report(state.tables.values())
        if self._clearings:
            self._clearings.judge_commit()

    @property
    def has_overdue_clearing(self) -> bool:
        return self._online and self._clearings is not None and self._clearings.is_overdue

    def end(self) -> None:
        self.settle()
        self._messages.end_reload(published=False)
        self._online = False

    def _judge_resending(self) -> None:
        for table in self._resending.judge(self.tables):
            self._taken_back.doubt(table)

    def _enter_life(self) -> None:
        life_change.enter(self._backend, self._state, self._life, witnessed=self._witnessed)
