import threading

import pytest

from plaza2.feeds.captures.read_ahead import ReadAhead


def test_callbacks_and_a_fault_come_to_the_callers_thread_in_their_turn():
    seen, readers, ahead = [], set(), ReadAhead()
    tell = ahead.in_turn(lambda what: seen.append((what, threading.get_ident())))

    def items():
        for number in range(6):
            readers.add(threading.get_ident())
            tell(f"before {number}")
            yield number
        tell("last")
        raise OSError("unreadable")

    me = threading.get_ident()
    with pytest.raises(OSError, match="unreadable"):
        seen.extend((number, me) for number in ahead.of(items()))
    tell("afterwards")
    expected = [*(what for number in range(6) for what in (f"before {number}", number)), "last", "afterwards"]
    assert seen == [(what, me) for what in expected]
    assert len(readers) == 2


def test_a_caller_that_stops_early_leaves_no_thread_and_little_read():
    before, source = set(threading.enumerate()), iter(range(100))
    items = ReadAhead().of(source)
    assert [next(items) for _ in range(5)] == [0, 1, 2, 3, 4]
    items.close()
    assert set(threading.enumerate()) <= before
    assert next(source) == 6
