"""Which sync event counts, through a day of SPECTRA 9.9."""

import pytest

from plaza2 import InputError, SysEvent
from plaza2.market.sync_events import EventWatch, event_type


def rows(*events):
    return [
        {"event_id": number, "event_type": kind, "sess_id": sess_id, "message": ""}
        for number, (kind, sess_id) in enumerate(events, 1)
    ]


def counts(kind, events):
    return EventWatch(kind, ["trade"], None, only_new=False).reached([rows(*events)]) is not None


@pytest.mark.parametrize("settlement", [7, 8])
@pytest.mark.parametrize("clearing", [7, 8])
@pytest.mark.parametrize("prices", [7, 8])
def test_a_day_reads_alike_whether_its_events_bear_its_number_or_the_next(prices, settlement, clearing):
    day = [
        ((34, 7), {34}),
        ((1, 7), {34, 1}),
        ((47, prices), {34, 1, 47}),
        ((37, settlement), {34, 1, 47, 37}),
        ((6, settlement), {34, 1, 47, 37}),
        ((38, settlement), {34, 1, 47, 37, 38}),
        ((5, clearing), {47, 37, 38, 5}),
        ((36, 8), {47, 37, 38, 5}),
        ((1, 8), {1}),
        # A weekend has one sess_id, and three dates.
        ((36, 8), {1}),
        ((36, 8), {1}),
    ]
    for end, (_, expected) in enumerate(day, 1):
        so_far = [event for event, _ in day[:end]]
        assert {kind for kind in (34, 1, 47, 37, 38, 5) if counts(kind, so_far)} == expected, so_far


@pytest.mark.parametrize(("start", "finish"), [(18, 6), (13, 8), (37, 38)])
def test_what_is_being_done_again_is_not_finished(start, finish):
    twice = [(start, 7), (finish, 7)] * 2
    assert [counts(finish, twice[:end]) for end in (1, 2, 3, 4)] == [False, True, False, True]


def test_a_new_session_outdates_the_events_of_the_last_but_not_its_own():
    assert not counts(8, [(8, 7), (1, 8)])
    assert counts(8, [(8, 8), (1, 8)])


@pytest.mark.parametrize("kind", [10001, 777])
def test_an_undocumented_event_is_demanded_only_of_the_streams_that_the_user_names(kind):
    assert EventWatch(kind, [], None, False).reached([[], rows((kind, 7)), [], []]).type == kind
    assert EventWatch(kind, [], None, False).reached([[], rows((1, 7)), [], []]) is None
    assert EventWatch(kind, ["trade", "clr"], None, False).reached([rows((kind, 7)), []]) is None
    assert EventWatch(38, [], None, False).reached([[], rows((38, 7)), [], []]) is None


def test_a_stream_that_cannot_carry_the_event_is_refused():
    for kind, stream in ((38, "clr"), (777, "ordbook")):
        with pytest.raises(InputError, match="never carries"):
            EventWatch(kind, [stream], None, False)


def test_waiting_for_the_intraday_clearing_on_a_server_that_has_none_warns_once(caplog):
    watch = EventWatch(SysEvent.INTRADAY_CLEARING_FINISHED, ["trade"], None, False)
    watch.reached([rows((1, 7))])
    assert not caplog.messages
    for _ in range(2):
        watch.reached([[row | {"server_time": None} for row in rows((1, 7))]])
    assert ["never sends intraday_clearing_finished" in text for text in caplog.messages] == [True]


def test_an_event_is_a_name_or_any_number():
    given = ["Settlpricecalc_Finished", SysEvent.CLEARING_STARTED, " 777 ", 0]
    assert [event_type(event) for event in given] == [47, 5, 777, 0]
    for bad in ("", "1.5", "9" * 5000, 2**31, True, "sesion_data_ready"):
        with pytest.raises(InputError, match="is not a sync event"):
            event_type(bad)
