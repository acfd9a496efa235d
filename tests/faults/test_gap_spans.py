"""The span of a gap holds every row that was missed."""

from datetime import UTC, datetime, timedelta

from plaza2.scheme.values import EXCHANGE_ZONE
from tests.mirror import TRADE, query, sync_once

MONDAY = datetime(2025, 3, 3, 12, tzinfo=EXCHANGE_ZONE)
TABLES = ("orders_log", "multileg_orders_log", "user_deal", "user_multileg_deal")


def test_a_gap_begins_before_the_absence_though_other_tables_are_sent_first(relay, sim, db_url):
    sim.share_revisions()
    days = [MONDAY + timedelta(days=number) for number in range(3)]
    for number, day in enumerate(days):
        sim.clean_up()
        rows = [(table, {"id_deal": number, "moment": day}) for table in TABLES]
        sim.commit(TRADE, [*rows, ("heartbeat", {"server_time": day})])
        if number != 1:
            sync_once(relay, sim, db_url, "trade")
    gaps = query(db_url, "SELECT span_from, span_to FROM plaza2_notices WHERE kind = 'gap'")
    spans = [[datetime.fromisoformat(str(end)) for end in gap.values()] for gap in gaps]
    spans = [[end.replace(tzinfo=end.tzinfo or UTC) for end in span] for span in spans]
    assert spans == [[days[0], days[2]]] * len(TABLES)
