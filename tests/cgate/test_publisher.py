"""Posting, replies and timeouts."""

from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from threading import Event

import pytest

from plaza2.cgate import InvalidArgumentError, events
from plaza2.cgate.abi import KEY_NAME, ffi
from plaza2.errors import InputError
from plaza2.scheme.records import pack
from tests.cgate.parts import COMMANDS, ORDER, Recorder
from tests.scripted import COMMIT, DATA, TIMEOUT, Post

BODY = bytes(range(ORDER.size))


def test_a_publisher_reads_the_servers_scheme(sender):
    assert sender.publisher.read_scheme().messages == COMMANDS


def test_a_new_message_is_not_blank(sender, library):
    out = ffi.new("cg_msg_data_t **")
    assert library.calls.cg_pub_msgnew(sender.publisher.pointer, KEY_NAME, b"DelOrder", out) == 0
    assert bytes(ffi.buffer(out[0].data, out[0].data_size)) == b"\xaa" * ORDER.size
    assert library.calls.cg_pub_msgfree(sender.publisher.pointer, out[0]) == 0


def test_a_post_writes_every_byte_padding_included(sender, peer):
    sender.publisher.post("DelOrder", pack(ORDER, {"broker_code": "A", "order_id": 5}), user_id=2**32 - 1)
    assert peer.post() == Post(461, 2**32 - 1, 1, b"A" + bytes(7) + b"\5" + bytes(11))
    sender.publisher.post("DelOrder", BODY, need_reply=False)
    assert peer.post() == Post(461, 0, 0, BODY)


@pytest.mark.parametrize(
    ("name", "body", "user_id", "kind"),
    [
        ("DelOrder", BODY[:-1], 1, InputError),
        ("DelOrder", BODY + b"\0", 1, InputError),
        ("DelOrder", BODY, -1, InputError),
        ("DelOrder", BODY, 2**32, InputError),
        ("Unknown", BODY, 1, InvalidArgumentError),
    ],
    ids=["short", "long", "negative id", "huge id", "unknown name"],
)
def test_a_bad_post_sends_nothing(sender, peer, name, body, user_id, kind):
    with pytest.raises(kind):
        sender.publisher.post(name, body, user_id=user_id)
    sender.publisher.post("DelOrder", BODY, user_id=9)
    assert peer.post().user_id == 9


def test_replies_and_timeouts_carry_the_user_id(sender):
    sender.replies.server.message(DATA, b"\1\2\3\4", index=1, number=2**32 - 1)
    sender.replies.server.message(TIMEOUT, number=8)
    assert sender.replies.take() == [
        events.Data(177, "FORTS_MSG177", 2**32 - 1, b"\1\2\3\4"),
        events.Timeout(8),
    ]


def test_destroying_a_connection_times_out_what_is_unanswered(sender, connection):
    for user_id in (1, 2, 3):
        sender.publisher.post("DelOrder", BODY, user_id=user_id, need_reply=user_id != 3)
    sender.replies.server.message(DATA, bytes(4), index=1, number=1)
    sender.replies.take()
    connection.destroy()
    assert sender.replies.events == [events.Timeout(2), events.Close(0)]


def test_a_handler_may_post(sender, stream, peer):
    stream.react = lambda event: (
        event == events.Commit() and sender.publisher.post("DelOrder", BODY, user_id=4)
    )
    stream.server.message(COMMIT)
    stream.take()
    assert peer.post() == Post(461, 4, 1, BODY)


def test_a_second_thread_may_post_while_replies_are_read(sender, peer):
    def post():
        for user_id in range(300):
            sender.publisher.post("DelOrder", BODY, user_id=user_id)

    with ThreadPoolExecutor(1) as pool:
        posting = pool.submit(post)
        for user_id in range(300):
            assert peer.post() == Post(461, user_id, 1, BODY)
            sender.replies.server.message(DATA, bytes(4), index=1, number=user_id)
            assert [reply.user_id for reply in sender.replies.take()] == [user_id]
        posting.result()
    sender.replies.connection.close()
    assert sender.replies.events == [events.Close(0)]


@pytest.mark.parametrize("call", ["state", "read_scheme", "post", "close", "destroy"])
def test_no_second_thread_enters_a_publisher_during_a_post(sender, library, call):
    publisher, inside, leave, calls = sender.publisher, Event(), Event(), Recorder(library.calls)
    entered, recorded_post = calls.names, calls.cg_pub_post

    def slow_post(*arguments):
        result = recorded_post(*arguments)
        inside.set()
        assert leave.wait(30)
        return result

    calls.cg_pub_post = slow_post
    publisher.calls, publisher._get_state = calls, calls.cg_pub_getstate
    post = partial(publisher.post, "DelOrder", BODY, need_reply=False)
    other = {"state": lambda: publisher.state, "post": post}.get(call) or getattr(publisher, call)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(post)
        assert inside.wait(30)
        second = pool.submit(other)
        wait([second], 0.1)
        leave.set()
        first.result(), second.result()
    assert entered[:3] == ["cg_pub_msgnew", "cg_pub_post", "cg_pub_msgfree"]
    assert len(entered) > 3
