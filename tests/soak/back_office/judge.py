"""The rules of the back office's whole days. It imports nothing from plaza2."""

from collections import Counter
from datetime import datetime, timedelta

import pyarrow.parquet

from tests.soak.back_office.stored import PASSING, sql_name
from tests.soak.back_office.truth import CLR, ESSENCE, FEE, LOGS, ORDER_FIELDS, STREAMS, TRADE, Trade
from tests.soak.duties import HARMLESS, HONEST, RIGHT

# Real seconds in which all must be current after the last fault. On an idle machine it takes five at most.
PATIENCE = 40
MAX_AGE = 5.0
# How the names of the fields that a release adds begin.
ADDED = "added_"
# What the last day may take beyond the first, in blocks of memory, plaza2's objects, and as a factor.
MORE_MEMORY, MORE_OBJECTS, MORE_STATEMENTS = 10_000, 150, 1.3


def _difference(found, expected):
    lacking, besides = Counter(expected) - Counter(found), Counter(found) - Counter(expected)
    return f"{lacking.total()} lack, as {list(lacking)[:2]}; {besides.total()} more, as {list(besides)[:2]}"


class Judge:
    def __init__(self, truth, stored, verdicts):
        self._truth, self._stored, self._require = truth, stored, verdicts.require
        # The streams whose tables somebody has changed: since the sync last caught up, and ever.
        self.tampered, self.ever_tampered = set(), set()
        # A proof is dated by the sync's clock, and so is allowed that clock's error.
        self.clock_error = timedelta()

    def _equal(self, duty, rule, found, expected, what):
        self._require(
            duty, rule, Counter(found) == Counter(expected), lambda: f"{what}: {_difference(found, expected)}"
        )

    def at_any_moment(self, now):
        """`now()` is read after the snapshot. Each proof is read in one snapshot with what it speaks of."""
        stored = self._stored
        try:
            with stored.snapshot():
                streams, notices = stored.streams(), stored.notices()
                deals = {log: self._numbers(log, "user_deal") for log in LOGS}
                fees = {name: self._numbers(name, "adjusted_fee") for name in STREAMS if FEE in name}
                filed = {number for (number,) in stored.all("SELECT sess_id FROM plaza2_clearings")}
        except PASSING:
            return
        proven = {
            name: row["complete_to"] - self.clock_error
            for name, row in streams.items()
            if row["complete_to"] and name not in self.tampered
        }
        latest = now()
        self._require(
            HONEST, "no proof is of the future", all(at <= latest for at in proven.values()), streams
        )
        self._notices(notices)
        known = {(trade.engine, trade.id_deal) for trade in self._truth.trades}
        for log, numbers in deals.items():
            wrong = [
                n for n, times in numbers.items() if times > 1 or (log.removeprefix(TRADE), n) not in known
            ]
            self._require(RIGHT, "a history has only the exchange's deals, once each", not wrong, wrong)
        self._proofs(proven, deals, fees, [one for one in notices if one["kind"] == "gap"])
        late = [
            number
            for number, clearing in self._truth.clearings.items()
            if CLR in proven and clearing.by < proven[CLR] and number not in filed | self._truth.trimmed
        ]
        self._require(HONEST, "each clearing before complete_to is filed", not late, late)

    def _numbers(self, stream, table):
        return Counter(
            n for (n,) in self._stored.all(f"SELECT id_deal FROM {sql_name(stream, table)}_history")
        )

    def _proofs(self, proven, deals, fees, gaps):
        truth, lacking, unpaid = self._truth, [], []
        for trade, came in truth.trades.items():
            log, fee = TRADE + trade.engine, FEE + trade.engine
            if trade.sess_id in truth.trimmed:
                continue
            if trade.id_deal not in deals[log] and came.by < proven.get(log, came.by):
                spans = (gap for gap in gaps if gap["table_name"] == sql_name(log, "user_deal"))
                if not any(
                    (gap["span_from"] or came.by) <= came.by and came.after <= (gap["span_to"] or came.after)
                    for gap in spans
                ):
                    lacking.append(f"{trade.id_deal} of {came.by}, with {log} complete to {proven[log]}")
            # The fees of a missed day raise no notice, as the manual says.
            is_due = (
                came.has_fee_row and came.by < proven.get(fee, came.by) and trade not in truth.missed_trades
            )
            if is_due and trade.id_deal not in fees[fee]:
                unpaid.append(f"{trade.id_deal} of {came.by}, with {fee} complete to {proven[fee]}")
        self._require(
            HONEST,
            "each deal before complete_to is there or in a gap",
            not lacking,
            lambda: (lacking[:3], gaps),
        )
        self._require(HONEST, "each fee before complete_to is there", not unpaid, unpaid[:3])

    def _notices(self, notices):
        def has_cause(notice):
            if notice["kind"] == "gap":
                return bool(self._truth.gapped) and notice["stream"] in LOGS
            return notice["kind"] == "sent_again" or (
                notice["kind"] == "reloaded" and notice["stream"] in self.ever_tampered
            )

        false = [notice for notice in notices if not has_cause(notice)]
        self._require(HONEST, "a notice has a cause", not false, false[:2])

    def fencing(self, overruled):
        self._require(RIGHT, "a sync that has lost a stream commits nothing", not overruled, overruled[:3])

    def mirror(self, name, found, served):
        expected = [tuple(map(self._stored.as_stored, row.values())) for row in served]
        fields = served[0] if served else ["replid"]
        # A row that is older than a field has NULL in it, as the manual says.
        found = [
            tuple(0 if row[f] is None and f.startswith(ADDED) else row[f] for f in fields) for row in found
        ]
        self._equal(RIGHT, "a mirror equals the exchange's table", found, expected, name)

    def books(self):
        """Inside a snapshot of a database that has caught up."""
        truth, stored = self._truth, self._stored
        found = [Trade.of(row) for row in stored.records("SELECT * FROM plaza2_trades")]
        expected = [
            trade
            for trade in truth.trades
            if trade.sess_id not in truth.trimmed
            and (trade not in truth.missed_trades or trade.sess_id in truth.loaded)
        ]
        self._equal(RIGHT, "the view has each trade once, with its final fee", found, expected, "Trades")
        for log, events in truth.orders.items():
            found = stored.all(f"SELECT {', '.join(ORDER_FIELDS)} FROM {sql_name(log, 'orders_log')}_history")
            expected = [one for one in events - truth.missed_orders if one[0] not in truth.trimmed]
            self._equal(RIGHT, "the history has each order event once", found, expected, log)
        for view in ("positions", "money"):
            found = [
                (row["sess_id"], ESSENCE[view](row)) for row in stored.records(f"SELECT * FROM plaza2_{view}")
            ]
            expected = [
                (number, row)
                for number in truth.clearings.keys() - truth.trimmed
                for row in truth.of_session(view, number)
            ]
            self._equal(RIGHT, f"each session's {view} are its clearing's", found, expected, view)

    def export(self, folder, sessions):
        for view, essence in ESSENCE.items():
            for number in sessions:
                path = folder / f"plaza2_{view}" / f"sess_id={number}" / "data.parquet"
                rows = pyarrow.parquet.ParquetFile(path).read().to_pylist() if path.exists() else []
                found = [essence(row | {"sess_id": number}) for row in rows]
                expected = self._truth.of_session(view, number)
                self._equal(RIGHT, "the export equals the exchange's books", found, expected, path)

    def session_trades(self, sess_id):
        rows = self._stored.records(f"SELECT * FROM plaza2_trades WHERE sess_id = {sess_id}")
        return sorted(Trade.of(row)[:-1] for row in rows)

    def agreement(self, sess_id, seen):
        """`seen` are the session's trades just before `reconcile` agreed, and just after."""
        expected = [trade[:-1] for trade in self._truth.of_session("trades", sess_id)]
        self._require(
            HONEST,
            "a session agrees only if it is cleared and has all its trades",
            sess_id in self._truth.clearings and expected in seen,
            lambda: f"Session {sess_id}: {_difference(seen[-1], expected)}",
        )

    def proven_report(self, sess_id, rows):
        found, expected = list(map(Trade.of, rows)), self._truth.of_session("trades", sess_id)
        self._require(
            HONEST, "a proven report is of a session that is over", sess_id in self._truth.clearings
        )
        self._equal(HONEST, "a proven report has every trade and final fee", found, expected, sess_id)

    def passed_check(self, shown, asked_at):
        """`shown` is what `status --check --json` printed, and `asked_at` is by the machine's clock."""
        oldest = asked_at - timedelta(seconds=MAX_AGE)
        current = {
            one["stream"]
            for one in shown
            if one["complete_to"] and datetime.fromisoformat(one["complete_to"]) >= oldest
        }
        self._require(
            HONEST, "the check passes only if every stream is current", current >= set(STREAMS), shown
        )

    def no_alarm(self, warnings):
        notices = self._stored.notices()
        self._require(HARMLESS, "an ordinary day has no notice", not notices, notices[:2])
        self._require(HARMLESS, "an ordinary day has no warning", not warnings, warnings[:2])

    def costs(self, first, last):
        """Of two weekdays. An idle sync commits too, so a day that took longer may have more commits."""
        longer = min(last.commits / first.commits, 2 * last.seconds / first.seconds)
        allowed = first.statements * MORE_STATEMENTS * max(1, longer)
        self._require(
            HARMLESS,
            "the last day takes the first's statements",
            0 < last.statements <= allowed,
            (first, last),
        )
        self._require(
            HARMLESS,
            "the last day takes the first's memory",
            last.memory - first.memory <= MORE_MEMORY and last.objects - first.objects <= MORE_OBJECTS,
            (first, last),
        )
