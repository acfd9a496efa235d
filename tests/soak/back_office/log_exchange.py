"""Trading on the simulator by a calendar of its own, with the model told of each step."""

import itertools
from datetime import datetime, time, timedelta

from tests.mirror import POS, SERVICE, TRADE
from tests.soak.back_office.log_judge import LOG_TABLES, Entry
from tests.soak.clock import MOSCOW, Clock

FIRST_MORNING = datetime(2035, 3, 5, 10, tzinfo=MOSCOW)
EVERYTHING = 2**63 - 1
DONT_CLEAR_STORAGE = 1

# For each table of the log, the fields that hold an entry's number and amount.
FIELDS = {
    "user_deal": ("id_deal", "xamount"),
    "user_multileg_deal": ("id_deal", "xamount"),
    "orders_log": ("public_order_id", "public_amount"),
}


class LogExchange:
    def __init__(self, sim, model, chance):
        self.sim, self._model, self._chance = sim, model, chance
        self.clock, self._sess_id = Clock(FIRST_MORNING), 7000
        self._numbers = itertools.count(1_000_001)
        sim.share_revisions()
        self._lives = {stream: [sim.life_number(stream)] for stream in (TRADE, POS)}
        for stream in self._lives:
            self.change_scheme(stream)

    @property
    def now(self):
        """To the millisecond, as the exchange's times are."""
        now = self.clock.now()
        return now.replace(microsecond=now.microsecond // 1000 * 1000)

    @property
    def life(self):
        return self._lives[TRADE][-1]

    def change_scheme(self, stream):
        """The fields come in another order, and some come or go."""
        if stream == POS:
            tables = {"position": [("isin_id", "i4"), ("xpos", "i8")]}
        else:
            common = [("sess_id", "i4"), ("isin_id", "i4"), ("moment", "t"), ("moment_ns", "u8")]
            tables = {name: [*common, *((field, "i8") for field in own)] for name, own in FIELDS.items()}
            tables["heartbeat"] = [("server_time", "t")]
            tables["sys_events"] = [("event_type", "i4"), ("sess_id", "i4"), ("server_time", "t")]
        for fields in tables.values():
            fields += self._chance.sample([("fee", "d16.2"), ("comment", "c20")], self._chance.randint(0, 2))
            self._chance.shuffle(fields)
        order = self._chance.sample(list(tables), len(tables))
        self.sim.set_scheme(stream, {name: SERVICE + tables[name] for name in order})

    def trade(self, stream=TRADE):
        """One transaction of two rows or more."""
        chance = self._chance
        if stream == POS:
            changes = [
                {"replid": key, "isin_id": key, "xpos": next(self._numbers), "replact": chance.random() < 0.2}
                for key in chance.sample(range(1, 9), 3)
            ]
            self.sim.commit(POS, [("position", row | {"replact": int(row["replact"])}) for row in changes])
            return
        if chance.random() < 0.5:
            self.sim.skip_revisions(chance.randint(1, 5000))
        tables = chance.choices(LOG_TABLES, k=chance.randint(2, 4))
        self.publish(
            [Entry(t, next(self._numbers), self._sess_id, self.now, chance.randint(1, 99)) for t in tables]
        )

    def publish(self, entries):
        self.sim.commit(TRADE, [(entry.table, _values(entry)) for entry in entries])
        self._model.publish(entries, self.life)

    def heartbeat(self):
        """Returns its revision, which is the log's last."""
        self.sim.commit(TRADE, [("heartbeat", {"server_time": self.now})])
        return max(row["replrev"] for row in self.sim.rows(TRADE, "heartbeat"))

    def clear(self, table, below, in_transaction=False):
        self._forget(table, below)
        self.sim.clear_deleted(TRADE, table, below, in_transaction)

    def clean_up(self):
        for table in LOG_TABLES:
            self._forget(table, EVERYTHING)
        self.sim.clean_up()

    def _forget(self, table, below):
        rows = self.sim.rows(TRADE, table)
        self._model.clear(table, {row[FIELDS[table][0]] for row in rows if row["replrev"] < below})

    def close_day(self):
        self.clock.jump_to(datetime.combine(self.now.date(), time(23, 55), MOSCOW))

    def next_day(self):
        """Go to the small hours of the next weekday, which has the next session."""
        day = self.now.date() + timedelta(days=3 if self.now.weekday() == 4 else 1)
        self.clock.jump_to(datetime.combine(day, time(3), MOSCOW))
        self._sess_id += 1

    def open_day(self):
        self.heartbeat()
        event = {"event_type": 1, "sess_id": self._sess_id, "server_time": self.now}
        self.sim.commit(TRADE, [("sys_events", event)])
        self.clock.jump_to(datetime.combine(self.now.date(), time(10), MOSCOW))

    def new_life(self, stream, *, lower=False, keep_rows=False, **options):
        lives = self._lives[stream]
        lives.append(min(lives) - 1 if lower else max(lives) + 1)
        self.sim.new_life(stream, number=lives[-1], keep_rows=keep_rows, **options)
        if stream == TRADE and not keep_rows:
            self._model.start_empty_life(self.life, self.now.date())


def _values(entry):
    number, amount = FIELDS[entry.table]
    return {
        number: entry.number,
        amount: entry.amount,
        "sess_id": entry.sess_id,
        "isin_id": 4242,
        "moment": entry.moment,
        "moment_ns": int(entry.moment.timestamp()) * 10**9,
    }
