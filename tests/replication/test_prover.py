from datetime import datetime

from plaza2.replication.changes import Proven, Started
from plaza2.replication.proof import Prover
from plaza2.scheme.model import Scheme, lay_out
from plaza2.scheme.values import EXCHANGE_ZONE
from tests.mirror import SERVICE, TRADE
from tests.storage.feed import ONLINE, Feed


def test_a_heartbeat_in_a_snapshot_proves_nothing_since_other_tables_may_follow():
    scheme = Scheme("S", (lay_out("heartbeat", [*SERVICE, ("server_time", "t")]),))
    moment = datetime(2021, 6, 1, 12, tzinfo=EXCHANGE_ZONE)
    heartbeat, prover = Feed(None, None, scheme).row(1, server_time=moment), Prover(TRADE, None)
    prover.with_proof([Started(scheme, 1, frozenset()), heartbeat, ONLINE])
    assert prover.complete_to is None
    assert prover.with_proof([heartbeat])[-1] == Proven(moment)
