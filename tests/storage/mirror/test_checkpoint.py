"""What a commit records about a table is what the table holds."""

from contextlib import closing

from plaza2.cgate import events
from plaza2.replication.rules import Replicator
from plaza2.replication.stream import Stream
from plaza2.scheme.model import Scheme, lay_out
from plaza2.scheme.records import pack
from plaza2.storage.database import Database
from plaza2.storage.mirror.stream import Mirror, MirrorOptions
from tests.mirror import POS, SERVICE, query

TABLE = lay_out("position", SERVICE)


def row(number):
    return events.StreamData(0, TABLE, pack(TABLE, {"replid": number, "replrev": number}), b"")


def test_a_new_life_that_ends_where_the_last_commit_did_is_recorded(db_url):
    with closing(Database(db_url).connect()) as backend:
        mirror = Mirror(backend, Stream(POS), MirrorOptions("test"))
        assert mirror.claim()
        rules = Replicator(mirror.checkpoint(), claimed=False)
        first = [events.LifeNum(1), events.Open(Scheme(POS, (TABLE,))), row(1), events.Online()]
        for batch in (first, [row(2), events.LifeNum(2), row(1), events.Online()]):
            for event in batch:
                rules.handle(event)
            mirror.apply(rules.take())
    assert query(db_url, "SELECT revision, row_count FROM plaza2_tables") == [{"revision": 1, "row_count": 1}]
