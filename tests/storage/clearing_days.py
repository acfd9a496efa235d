"""Clearings told to a mirror table by table. As a program it runs under the first release too."""

import sys
from collections import defaultdict
from contextlib import contextmanager
from itertools import count

import numpy as np

from plaza2.cgate.abi import MAX_REVISION
from plaza2.replication.changes import Cleared, Interrupted, Rows
from plaza2.scheme.records import pack
from tests.storage.feed import ONLINE, feeding

CLR = "FORTS_CLR_REPL"
TABLES = {
    "money_clearing": {"client_code": "c7", "amount_beg": "i8", "amount_end": "i8"},
    "fut_pos": {"sess_id": "i4", "isin_id": "i4", "client_code": "c7", "xpos_end": "i8"},
    "fut_sess_settl": {"sess_id": "i4", "isin_id": "i4", "settl_price": "i8"},
    "sys_events": {"event_id": "i8", "sess_id": "i4", "event_type": "i4"},
}
WAYS = ("life", "emptied", "clean-up", "late clean-up", "deletes", "updates")


def row(feed, table, replid, revision, **values):
    index = list(feed.scheme.by_name).index(table)
    data = pack(feed.scheme.messages[index], {"replid": replid, "replrev": revision, **values})
    return Rows(feed.scheme, bytes(data), np.array([index], np.uint16), {}, [1])


def clearing(session, clients="AB", more=0):
    """Each table's rows. The event names the coming day."""
    money = {"amount_beg": session * 10, "amount_end": session * 10 + 10 + more}
    return {
        "money_clearing": [{"client_code": code, **money} for code in clients],
        "fut_pos": [
            {"sess_id": session, "isin_id": 1, "client_code": code, "xpos_end": session + more}
            for code in clients
        ],
        "fut_sess_settl": [{"sess_id": session, "isin_id": 1, "settl_price": session}],
        "sys_events": [{"event_id": session * 100 + more, "sess_id": session + 1, "event_type": 3}],
    }


class Exchange:
    """Gives the steps of a replacement. The tables count revisions together if `shared`."""

    def __init__(self, feed, shared):
        self.feed, self.life, self.held, self._ids = feed, 1, defaultdict(list), count(1)
        self._shared, self._revisions = shared, defaultdict(int)

    def put(self, table, replid, **values):
        counter = "" if self._shared else table
        self._revisions[counter] += 1
        return row(self.feed, table, replid, self._revisions[counter], **values)

    def replace(self, tables, way):
        """A list of changes for each table."""
        steps, late = [], []
        if way == "life":
            self.life += 1
            self._revisions.clear()
            steps.append([self.feed.started(self.life), ONLINE])
        for table, rows in tables.items():
            old, step = self.held[table], []
            clean_up = Cleared(table, self._revisions["" if self._shared else table] + 1)
            if way == "emptied":
                step.append(Cleared(table, MAX_REVISION))
                self._revisions[table] = 0
            elif way.endswith("clean-up"):
                (step if way == "clean-up" else late).append(clean_up)
            reused = old[: len(rows)] if way == "updates" else []
            if way in ("deletes", "updates"):
                step += [self.put(table, replid, replact=1) for replid in old[len(reused) :]]
            self.held[table] = reused + [next(self._ids) for _ in rows[len(reused) :]]
            steps.append(
                step
                + [self.put(table, n, **values) for n, values in zip(self.held[table], rows, strict=True)]
            )
        steps[-1] += late
        return steps

    def play(self, tables, way="updates"):
        for step in self.replace(tables, way):
            self.feed.send(*step)

    def play_unseen(self, *steps):
        """We come back to find these steps done."""
        changes = [change for step in steps for change in step if isinstance(change, Rows | Cleared)]
        self.feed.send(Interrupted(), self.feed.started(self.life), *changes, ONLINE)


@contextmanager
def exchange(db_url, shared=True, tables=TABLES, archive=None):
    with feeding(db_url, tables, CLR, archive) as feed:
        feed.send(feed.started(), ONLINE)
        yield Exchange(feed, shared)


if __name__ == "__main__":
    for url in sys.argv[1:]:
        with exchange(url, archive={"clr_money_clearing": True}) as played:
            played.play(clearing(1), "clean-up")
            played.play(clearing(2), "clean-up")
