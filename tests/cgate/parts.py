"""A listener and a publisher, each together with the server's end of it."""

import struct

from plaza2.cgate import Listener, Publisher, State, events
from plaza2.scheme.model import lay_out
from tests.scripted import process_until

SERVICE = [("replID", "i8"), ("replRev", "i8"), ("replAct", "i8")]
DEAL = lay_out("deal", [*SERVICE, ("amount", "i4"), ("side", "i1")])
BEAT = lay_out("heartbeat", SERVICE)
TABLES = (DEAL, BEAT)
ORDER = lay_out("DelOrder", [("broker_code", "c4"), ("order_id", "i8"), ("ncc_request", "i1")], id=461)
REPLY = lay_out("FORTS_MSG177", [("code", "i4")], id=177)
COMMANDS = (ORDER, REPLY)
_MARK = 0x7777


def deal(number, *, act=0):
    return struct.pack("<qqqib3x", number, number, act, 10 * number, 1)


class Stream:
    """`react` is called with each event after it is recorded."""

    def __init__(self, connection, peer, url="p2repl://FORTS_TRADE_REPL", **options):
        self.connection, self.peer = connection, peer
        self.events = []
        self.react = lambda event: None
        self._marked = False
        self.listener = Listener(connection, url, self._handle, **options)
        self.open()

    def _handle(self, event):
        if event == events.Other(_MARK):
            self._marked = True
        else:
            self.events.append(event)
            self.react(event)

    def open(self, settings=None):
        self.listener.open(settings)
        self.server = self.peer.listener()

    def opened(self, messages=TABLES):
        self.server.open(messages)
        self.take()
        return self

    def take(self):
        """The events of all that the server has sent so far."""
        self._marked = False
        self.server.message(_MARK)
        process_until(self.connection, lambda: self._marked or self.listener.state <= State.ERROR)
        taken, self.events = self.events, []
        return taken

    def fail_on(self, kind, error):
        def react(event):
            if isinstance(event, kind):
                raise error

        self.react = react


class Sender:
    """An ACTIVE publisher and the listener of its replies."""

    def __init__(self, connection, peer):
        self.publisher = Publisher(connection, "p2mq://FORTS_SRV;category=FORTS_MSG;name=sender")
        self.publisher.open()
        self.server = peer.publisher()
        self.server.activate(COMMANDS)
        self.replies = Stream(connection, peer, "p2mqreply://;ref=sender").opened(COMMANDS)


class Recorder:
    """Passes calls on to a library, and keeps their names. An attribute set on it replaces that call."""

    def __init__(self, calls):
        self.calls, self.names = calls, []

    def __getattr__(self, name):
        return lambda *arguments: self.names.append(name) or getattr(self.calls, name)(*arguments)
