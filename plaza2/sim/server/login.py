"""The router's login, as the p2sys protocol controls it."""

from typing import Any

from plaza2.scheme.model import lay_out
from plaza2.scheme.records import pack
from plaza2.sim.market.listing import LOGIN

PASSWORD = "demo"

_STATE = [("state", "i4")]
_CONNECTED, _DISCONNECTED, _LINKED, _UNLINKED, _FAILED = range(5)


class Login:
    """The router's login to the exchange.

    It only answers: streams and commands work whether or not the router is logged in.
    """

    requests = (
        lay_out("RouterLogin", [("loginstr", "c50")], id=1, hints={"request": "1"}),
        lay_out("RouterLogout", _STATE, id=2, hints={"request": "1"}),
    )
    notices = (
        lay_out("RouterConnected", [("login", "c50")], id=1),
        lay_out("RouterDisconnected", _STATE, id=2),
        lay_out("ConnectionConnected", _STATE, id=3),
        lay_out("ConnectionDisconnected", _STATE, id=4),
        lay_out("LogonFailed", _STATE, id=5),
    )

    def __init__(self) -> None:
        self._name: str | None = LOGIN

    def greeting(self) -> list[tuple[int, bytes]]:
        return [(_LINKED, bytes(4)), self._standing()]

    def farewell(self) -> tuple[int, bytes]:
        return _UNLINKED, bytes(4)

    def execute(self, name: str, fields: dict[str, Any]) -> tuple[int, bytes]:
        """The notice that answers a request: its index and body."""
        self._name = None
        if name == "RouterLogin":
            given = dict(pair.partition("=")[::2] for pair in fields["loginstr"].split(";"))
            if given.get("PASSWORD") != PASSWORD or not given.get("USERNAME"):
                return _FAILED, bytes(4)
            self._name = given["USERNAME"]
        return self._standing()

    def _standing(self) -> tuple[int, bytes]:
        if self._name is None:
            return _DISCONNECTED, bytes(4)
        return _CONNECTED, pack(self.notices[_CONNECTED], {"login": self._name})
