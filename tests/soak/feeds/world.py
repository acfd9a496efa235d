"""One run: the market, the lines, a live `Feed` that is judged all along, and readings of the recording."""

from collections import Counter

from tests.soak.feeds import consumers, files
from tests.soak.feeds.faults import STEPS
from tests.soak.feeds.judge import Follower, Judge, Recording
from tests.soak.feeds.lines import BOTH, Lines
from tests.soak.feeds.market import MILLISECOND, SECOND, Market
from tests.soak.feeds.truth import FOREVER, LOG, Calm
from tests.soak.steps import World

# By the manual, a gap in a file is known when both feeds are 64 packets past it. Then come whole cycles.
PACKETS_TO_KNOW_A_GAP, CYCLES_TO_RECOVER = 64, 2


class FeedsWorld(World):
    """`bad_feeds` are those that troubles may hit. `patches` is an ExitStack, and `warnings` fills itself."""

    STEPS = STEPS

    def __init__(self, protocol, bad_feeds, chance, bench, patches, warnings):
        super().__init__()
        self.bad_feeds, self.harmless = bad_feeds, bad_feeds != BOTH
        self.lines = Lines(self.faults)
        self.market = Market(protocol, chance.randrange(1 << 30), self.lines.carry)
        self.truth = self.market.truth
        self._chance, self._bench, self._warnings, self._folder = chance, bench, warnings, bench.new_folder()
        self._judge = Judge(self.truth, self.verdicts, harmless=self.harmless)
        self._live = consumers.LiveListener(self._protocol(), self._folder, patches)
        self._follower = Follower("live", self.truth, self.verdicts)
        # The live feed's clock stands still at night, when the simulator sends no heartbeats.
        self._nights = self._polled = self._log_heard = 0
        self._first_day = None
        self.market.definitions()
        self.trade(2)

    def trade(self, transactions):
        for _ in range(transactions):
            self.market.trade()
            self.market.snapshot_packet()
            self.poll()
        self.seen["transactions"] += transactions

    def poll(self):
        frames, self._polled = self.lines.frames[self._polled :], len(self.lines.frames)
        if any(frame.packet.stream == LOG for frame in frames):
            self._log_heard = self._awake
        self._live.poll(frames, self._awake / SECOND)

    def sleep(self):
        self.market.end_cycle()
        self.lines.drain()
        self.disturb()
        self.poll()
        if not self.bad_feeds:
            held = self._live.size(), len(self._live.told)
            if self._first_day:
                self._judge.memory(self._first_day, held)
            self._first_day = self._first_day or held
        evening = self.market.now
        self.market.sleep()
        self._nights += self.market.now - evening
        self.seen["nights"] += 1

    def disturb(self):
        """From here books may be stale."""
        if self.truth.calms and self.truth.calms[-1].ended == FOREVER:
            self.truth.calms[-1].ended = self.market.logged

    def settle(self):
        """End all troubles, and trade for as long as the books may take to become whole."""
        self.lines.mend()
        # A packet of snapshots goes with each transaction, except one for each cycle that ends.
        self.trade(PACKETS_TO_KNOW_A_GAP * 5 // 4)
        self.market.end_cycle()
        goal = self.market.cycles + CYCLES_TO_RECOVER
        while self.market.cycles < goal:
            self.trade(1)
        self.market.heartbeat()

    def recover(self):
        if not self.truth.calms or self.truth.calms[-1].ended != FOREVER:
            began = self.market.now
            self.settle()
            self.truth.calms.append(Calm(began, self.market.logged))
            self.judge()

    def judge(self):
        self.poll()
        feed, follower = self._live.feed, self._follower
        lost = consumers.lost_by_channel(feed)
        follower.follow(self._live.heard, lost.get("book", 0))
        whole = consumers.whole_books(feed, self.truth.instruments)
        self._judge.silence("live", whole, self._awake - self._log_heard)
        self._judge.books("live", whole, follower.last[LOG].time)
        self._judge.no_alarm("live", lost, self._warnings)
        self.seen.update(
            {"live books whole": len(whole), "live books stale": len(self.truth.instruments) - len(whole)}
        )

    def finish(self):
        self.recover()
        self.lines.mend()
        self.market.wait(100 * MILLISECOND)
        self.judge()
        self._judge.trades("live", self._live.told, self._follower.packets)
        self.read_back(self.lines.frames, self._chance)
        self.seen.update(frames=len(self.lines.frames), trades=len(self.truth.trades))

    def read_back(self, frames, chance):
        """Every reader of files is given these frames."""
        recording, folder = Recording(frames), self._bench.new_folder()
        if self.bad_feeds:
            paths = files.scatter(folder, frames, chance, self.faults)
        else:
            paths = [files.write(folder / "all.pcap", frames)]
        tables = self._export(paths, recording, folder / "export", chance)
        feed = consumers.read(paths, self._protocol())
        self._judge.books_at_the_end("read", consumers.whole_books(feed, self.truth.instruments), recording)
        self._judge.trades("read", feed.trades, recording.packets)
        lost = Counter()
        for channel, first, last, _ in tables.gaps:
            lost[channel] += last - first + 1
        self._judge.same(
            "the export and a feed count the same losses", dict(lost), consumers.lost_by_channel(feed)
        )
        if self.market.protocol == "simba":
            self._judge.orders(consumers.orders(paths, chance.choice((100, 100_000))), recording)
        self._read_until(paths, recording, chance)
        self._judge.no_alarm("files", lost, self._warnings)
        self.seen["readings"] += 1

    def read_in_turn(self, frames, chance):
        """One `Feed` reads a file at a time. A new file begins at each EmptyBook that voids a trade."""
        folder, voiding = self._bench.new_folder(), set(self.truth.voided.values())
        places = [place for place, frame in enumerate(frames) if frame.packet.time in voiding]
        listener = consumers.Listener(self._protocol())
        follower = Follower("in turn", self.truth, self.verdicts)
        for number, part in enumerate(
            files.cut(frames, [*places, chance.randrange(len(frames) // 2, len(frames))])
        ):
            listener.feed.read(files.write(folder / f"{number}.pcap", part))
            follower.follow(listener.heard, consumers.lost_by_channel(listener.feed).get("book", 0))
            whole = consumers.whole_books(listener.feed, self.truth.instruments)
            if follower.last[LOG]:
                self._judge.books("in turn", whole, follower.last[LOG].time, FOREVER)
        self._judge.trades("in turn", listener.feed.trades, follower.packets)
        # A callback cannot be taken back, and a file that ends within a transaction gives its trades.
        self._judge.trades("told in turn", listener.told, follower.packets, may_be_void=self.truth.voided)

    @property
    def _awake(self):
        return self.market.now - self._nights

    def _protocol(self):
        return consumers.make_protocol(self.market.protocol, self._folder)

    def _export(self, paths, recording, folder, chance):
        form = chance.choice(("batches", "batches", "batches", "batches", "flat", "by date"))
        if form == "batches":
            tables = consumers.batches(paths, self._protocol())
        else:
            tables, again = (
                consumers.export(paths, self._protocol(), folder, by_date=form == "by date") for _ in range(2)
            )
            self._judge.same("an export that is run again changes nothing", tables, again)
        self._judge.tables(form, tables, recording, closed=form == "by date")
        self.seen[f"exports, {form}"] += 1
        return tables

    def _read_until(self, paths, recording, chance):
        """The moment is that of any packet that was sent, whether or not it came, or long after one."""
        first, last = recording.log[0].time, recording.packets[-1].time
        moment = chance.choice([time for time in self.truth.packets if first <= time <= last])
        if chance.random() < 0.2:
            moment = last + 17 * 3600 * SECOND
        whole = consumers.whole_books(
            consumers.read(paths, self._protocol(), moment + 1), self.truth.instruments
        )
        if moment > recording.log[-1].time:
            self._judge.unheard(whole, moment)
        else:
            self._judge.books("until", whole, moment, recording.packets[0].time)
