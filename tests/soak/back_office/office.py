"""A back office on the shared exchange: its syncs, its database and its clerk, and how they catch up."""

import time
from contextlib import contextmanager
from datetime import UTC, datetime

from plaza2.scheme import catalogue
from plaza2.sim.market.schedule import Act
from tests.soak.back_office import clerk
from tests.soak.back_office.judge import PATIENCE, Judge
from tests.soak.back_office.processes import EXPLAINED, ClerkProcess, Settings, SyncProcess
from tests.soak.back_office.server import Server
from tests.soak.back_office.stored import PASSING, Stored, sql_name
from tests.soak.back_office.truth import CLR, LOGS, STREAMS, Truth
from tests.soak.duties import ALIVE
from tests.soak.exchange import Exchange
from tests.soak.steps import World

HEARTBEAT_SECONDS = 0.3
CLEARING_DATA_READY = 3


class Office(World):
    """On PostgreSQL it has a writer and a standby. SQLite takes one writer."""

    RETRY_DELAY = 0.01
    IS_QUIET = False

    def __init__(self, stack, seed, bench, on_postgres, spectra):
        super().__init__()
        self.folder, self._stack = bench.new_folder(), stack
        self.exchange = stack.enter_context(Exchange(seed, STREAMS, spectra))
        self.sim, self.clock, self._ahead = self.exchange.sim, self.exchange.clock, float("-inf")
        self.server = Server(bench.postgres) if on_postgres else None
        self.stored = Stored(self.server.url if self.server else f"sqlite:///{self.folder / 'plaza2.db'}")
        stack.callback(self.stored.close)
        self.truth = Truth(datetime.fromtimestamp(0, UTC))
        self.referee = Judge(self.truth, self.stored, self.verdicts)
        self.tables = {
            name: [t.name.lower() for t in catalogue.stream_scheme(name, spectra)] for name in STREAMS
        }
        self.settings = Settings(
            streams=("trade", "fee", "clr", "refdata"),
            relay=bench.relay,
            urls=self.sim.urls,
            db_url=self.server.logged_url() if self.server and self.IS_QUIET else self.stored.url,
            retry_delay=self.RETRY_DELAY,
            short_lease=not self.IS_QUIET,
        )
        self.clerk = ClerkProcess(self.clock)
        stack.callback(self.clerk.close)
        self.syncs, self.are_syncs_down = [], False
        # Whether the database has lately refused what only a person can mend, for which a sync may exit.
        self.may_exit = False
        # The sessions that the nightly job has closed, and whether the last clearing can still be corrected.
        self.closed, self.is_correctable = set(), False
        # A backup that can be restored with no loss.
        self.backup = None
        self._is_watched = False

    def open(self, seed):
        self.note_trades()
        self.syncs.append(self.new_sync("writer"))
        self.syncs[0].await_first_load(self.verdicts)
        self.wait("the view takes in each matching engine", self._has_all_engines)
        self.catch_up()
        if self.server:
            self.server.watch_commits(self.stored)
            self._is_watched = True
            self.syncs.append(self.new_sync("standby"))

    def _has_all_engines(self):
        """The views are remade just after the commit that brings an engine online, and not in it."""
        try:
            return self.stored.all("SELECT count(*) FROM plaza2_trades")[0][0] >= len(self.truth.trades)
        except PASSING:
            return False

    def new_sync(self, name):
        sync = SyncProcess(self.settings, self.folder / f"{name}.log", self.clock)
        self._stack.callback(sync.kill)
        return sync

    def latest(self):
        """The time by the most forward setting that a right clock has had. Following a jump sets one back."""
        self._ahead = max(self._ahead, self.clock.now().timestamp() - time.time())
        return datetime.fromtimestamp(time.time() + self._ahead + 0.001, UTC)

    def note_trades(self, by_clearing=False):
        self.truth.note_trades(self.sim.trades(), self.latest(), by_clearing)

    def note_clearing(self):
        positions = self.sim.rows(CLR, "fut_pos") + self.sim.rows(CLR, "opt_pos")
        self.truth.note_clearing(positions, self.sim.rows(CLR, "money_clearing"), self.latest())

    def note_logs(self):
        for log in LOGS:
            self.truth.note_log(log, self.sim.rows(log, "orders_log"), self.sim.rows(log, "user_deal"))

    def trade(self, steps):
        self.sim.step(steps)
        self.note_trades()

    def advance(self):
        """Play the next event, and return its acts. Syncs that run may first read what it will destroy."""
        due, entry = self.exchange.next_event
        self.note_trades()
        if Act.NIGHT in entry.acts:
            self.note_logs()
        if {Act.NIGHT, Act.SETTLE} & set(entry.acts):
            self.backup, self.is_correctable = None, self.is_correctable and Act.SETTLE not in entry.acts
            if not self.are_syncs_down:
                # A heartbeat that is cleared unread would be a gap.
                self.catch_up(keep_still=True)
        self._ahead = max(self._ahead, due.timestamp() - time.time())
        self.exchange.advance()
        self.sim.set_heartbeats(HEARTBEAT_SECONDS)
        self.note_trades(by_clearing=True)
        if CLEARING_DATA_READY in entry.acts:
            self.note_clearing()
            self.is_correctable = True
            self.seen["clearings"] += 1
        self.seen["nights"] += Act.NIGHT in entry.acts
        self.seen["settlement sessions"] += Act.SETTLE in entry.acts
        return entry.acts

    def command(self, *arguments):
        return self.clerk.call(clerk.command, self.stored.url, *arguments)

    def judge(self):
        self.note_trades()
        self.supervise()
        self.referee.at_any_moment(self.latest)

    def supervise(self):
        """As a service manager does, start again a sync that has ended with a cause."""
        if self._is_watched:
            self.referee.fencing(self.stored.all("SELECT * FROM soak.overruled"))
        for sync in [] if self.are_syncs_down else self.syncs:
            code = sync.exit_code
            is_excused = code is None or (code == EXPLAINED and self.may_exit)
            self.verdicts.require(
                ALIVE, "a sync ends only for what a person must mend", is_excused, sync.last_words
            )
            if code is not None:
                self.seen["exits with a cause"] += 1
                sync.start()

    def wait(self, rule, condition, detail=str):
        """The rules of every moment are judged meanwhile."""
        judged_at = time.monotonic()

        def holds():
            nonlocal judged_at
            if time.monotonic() - judged_at > 0.1:
                self.judge()
                judged_at = time.monotonic()
            return condition()

        self.verdicts.within(
            PATIENCE, rule, holds, lambda: f"{detail()} {[sync.last_words() for sync in self.syncs]}"
        )

    def watch(self, seconds, until=bool):
        """Let time pass under the judge's eye. Returns whether `until()` came true."""
        deadline = time.monotonic() + seconds
        while not (came := until()) and time.monotonic() < deadline:
            time.sleep(0.02)
            self.judge()
        return came

    @contextmanager
    def syncs_down(self):
        self.are_syncs_down = True
        for sync in self.syncs:
            sync.kill()
        yield
        for sync in self.syncs:
            sync.start()
        self.are_syncs_down = False

    def catch_up(self, keep_still=False):
        """End all troubles, wait until the database has all that is published, and judge all of it."""
        self.exchange.calm()
        self.sim.set_heartbeats(None)
        self.sim.heartbeat()
        self.note_trades()
        self.note_logs()
        lives = {stream: self.sim.life_number(stream) for stream in STREAMS}
        served = {
            (stream, table): self.sim.rows(stream, table)
            for stream in STREAMS
            for table in self.tables[stream]
        }
        behind = []

        def has_caught_up():
            try:
                with self.stored.snapshot():
                    behind[:] = filter(None, [self._what_is_behind(lives, served)])
                    if not behind:
                        self._judge_all(served)
            except PASSING as error:
                behind[:] = [error]
            return not behind

        self.wait("every stream catches up after the last fault", has_caught_up, lambda: f"{behind[0]}.")
        self.referee.tampered.clear()
        self.seen["comparisons"] += 1
        if not keep_still:
            self.sim.set_heartbeats(HEARTBEAT_SECONDS)

    def _what_is_behind(self, lives, served):
        """A log's last heartbeat vouches for its other tables, so those must be right at once."""
        streams = self.stored.streams()
        for stream, life in lives.items():
            if (row := streams.get(stream)) is None or (row["phase"], row["lifenum"]) != ("online", life):
                return f"{stream} is {row}"
        awaited = {
            sql_name(stream, table): (len(rows), sum(row["replrev"] for row in rows))
            for (stream, table), rows in served.items()
            if stream not in LOGS or stream in self.referee.tampered or table == "heartbeat"
        }
        sums = (f"SELECT '{name}', count(*), coalesce(sum(replrev), 0) FROM {name}" for name in awaited)
        for name, *found in self.stored.all(" UNION ALL ".join(sums)):
            if tuple(found) != awaited[name]:
                return f"The rows and revisions of {name} come to {found}, not {awaited[name]}"
        return None

    def _judge_all(self, served):
        for (stream, table), rows in served.items():
            if rows or stream in LOGS:
                name = sql_name(stream, table)
                self.referee.mirror(name, self.stored.records(f"SELECT * FROM {name}"), rows)
        self.referee.books()
