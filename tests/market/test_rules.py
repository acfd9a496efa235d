import pytest

from plaza2 import GroupState, SysEvent
from plaza2.market.status import GroupStatus, Membership, strictest
from plaza2.market.sync_events import EventWatch

MEMBER = Membership(section_id=2, base_contract_id=7, trade_mode_id=3, group_mask=0b110)
FITS = {"section_id": 2, "base_contract_id": 7, "trade_mode_mask": 4, "group_mask": 0b011}
MISSES = {"section_id": 1, "base_contract_id": 8, "trade_mode_mask": 8, "group_mask": 0b001}


@pytest.mark.parametrize(
    ("kind", "decided_by"),
    [
        (1, []),
        (2, ["section_id"]),
        (3, ["section_id", "trade_mode_mask"]),
        (4, ["base_contract_id"]),
        (5, ["trade_mode_mask"]),
        (6, ["base_contract_id", "trade_mode_mask"]),
        (7, ["group_mask"]),
        (8, ["base_contract_id", "group_mask"]),
    ],
)
def test_each_type_of_group_looks_at_its_own_fields(kind, decided_by):
    def covers(**change):
        return GroupStatus(kind, GroupState.ALLOWED, **FITS | change).covers(MEMBER)

    assert covers()
    assert [name for name, value in MISSES.items() if not covers(**{name: value})] == decided_by


def test_the_strictest_status_wins():
    order = [4, 2, 16, 8, 0]
    for place, state in enumerate(order):
        assert strictest([GroupStatus(1, GroupState(n)) for n in order[place:][::-1]], MEMBER) == state


def event(event_id, kind, sess_id=1):
    return {"event_id": event_id, "event_type": kind, "sess_id": sess_id, "message": ""}


def test_an_event_counts_once_every_stream_has_it_and_until_a_clearing_outdates_it():
    watch = EventWatch(SysEvent.SESSION_DATA_READY, ["trade", "pos"], None, only_new=False)
    old, clearing, new = event(1, 1), event(2, 5), event(3, 1, 2)
    assert watch.reached([[old], [old]]).event_id == 1
    assert watch.reached([[old, clearing], [old]]) is None
    assert watch.reached([[old, clearing, new], [old, clearing]]) is None
    assert watch.reached([[new], [event(4, 36, 2)]]).event_id == 3


def test_only_new_passes_over_what_was_there():
    watch = EventWatch(SysEvent.CLEARING_STARTED, ["trade"], None, only_new=True)
    assert watch.reached([[event(2, 5)]]) is None
    assert watch.reached([[event(5, 5, 2), event(6, 1, 3)]]).event_id == 5
