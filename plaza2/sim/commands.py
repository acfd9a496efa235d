"""The exchange's gate for commands: flood control, cancel-on-disconnect, ordered faults and replies."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

from plaza2.errors import InputError
from plaza2.scheme import catalogue
from plaza2.scheme.model import Message, lay_out
from plaza2.scheme.records import Record, pack
from plaza2.sim.desk import Desk, Fields, Refused
from plaza2.sim.login import PASSWORD
from plaza2.sim.streams import Layout
from plaza2.sim.wire import NEEDREPLY

# A reply's index in its scheme, and its body.
Answer = tuple[int, bytes]

REMEMBERED = 100_000
_FLOOD, _SYSTEM_ERROR = 99, 100
_ORDERED_PENALTY_MS = 50
# Whether a command with that fate is processed.
_FATES = {
    **dict.fromkeys(("ok", "lose_reply", "cut_after", "error_after"), True),
    **dict.fromkeys(("lose_request", "cut_before", "error_before", "flood"), False),
}


class Commands:
    """All links share it, as the sessions of one login do."""

    def __init__(self) -> None:
        self.desk: Desk | None = None
        # For other commands, and for trading ones.
        self.limits = (1000, 3000)
        self.silence_allowed: float | None = None
        self.seen: deque[dict[str, Any]] = deque(maxlen=REMEMBERED)
        self._arrivals: tuple[deque[float], deque[float]] = (deque(), deque())
        self._fates: deque[str] = deque()
        self._reshaped: Layout = {}
        self._password = PASSWORD
        self._alarm: asyncio.TimerHandle | None = None

    def spoil(self, fates: list[str]) -> None:
        if unknown := set(fates) - set(_FATES):
            raise InputError(f"{unknown.pop()!r} is not a fate; they are {', '.join(_FATES)}")
        self._fates = deque(fates)

    def reshape(self, layout: Layout) -> None:
        if unknown := set(layout) - {message.name for message in catalogue.command_scheme()}:
            raise InputError(f"The scheme of commands has no message {unknown.pop()!r}")
        self._reshaped = layout

    def scheme(self, protocol: str) -> tuple[Message, ...]:
        if protocol == "p2mqpwd":
            request, *rest = catalogue.password_scheme()
            # The library's own copy names this reply and its fields differently from the specification.
            reply = lay_out("ChangePasswordReply", [("Code", "i4"), ("Message", "c255")], id=169)
            return request, reply, *(message for message in rest if message.id != reply.id)
        return tuple(
            lay_out(m.name, self._reshaped[m.name], id=m.id, hints=m.hints) if m.name in self._reshaped else m
            for m in catalogue.command_scheme()
        )

    def execute(
        self, messages: tuple[Message, ...], message_id: int, body: bytes, flags: int
    ) -> tuple[str, Answer | None]:
        """The command's fate, and its reply if one is sent."""
        command = next((m for m in messages if m.id == message_id and "request" in m.hints), None)
        if command is None or len(body) != command.size:
            return "ok", _reply(
                messages, _SYSTEM_ERROR, {"code": 10001, "message": "Not a command of the scheme"}
            )
        fields = dict(Record(command, body))
        self._note_activity()
        fate = self._fates.popleft() if self._fates and flags & NEEDREPLY else "ok"
        if penalty := self._penalty(command.name in catalogue.TRADING_COMMANDS):
            fate = "flood"
        shown = {name: "***" if name.endswith("_pwd") else value for name, value in fields.items()}
        self.seen.append(
            {"name": command.name, "fields": shown, "flags": flags, "fate": fate, "time": time.monotonic()}
        )
        result = self._process(command.name, fields) if _FATES[fate] else {}
        if fate == "flood":
            result = {"penalty_remain": penalty or _ORDERED_PENALTY_MS, "message": "Too many commands"}
            return fate, _reply(messages, _FLOOD, result)
        if fate.startswith("error"):
            return fate, _reply(messages, _SYSTEM_ERROR, {"code": 10000, "message": "System error"})
        replies = command.hints.get("replies")
        return fate, _reply(
            messages, int(replies.split(",")[0]), result
        ) if fate == "ok" and replies else None

    def _process(self, name: str, fields: Fields) -> Fields:
        try:
            if name == "ChangePassword":
                if fields["old_pwd"] != self._password:
                    raise Refused(4001, "The old password is wrong")
                self._password = fields["new_pwd"]
            elif self.desk is None and name in catalogue.TRADING_COMMANDS:
                raise Refused(3, "No session is running")
            return self.desk.execute(name, fields) if self.desk else {}
        except Refused as refusal:
            return {"code": refusal.code, "message": refusal.text}
        except KeyError as error:
            return {"code": 35, "message": f"The command lacks {error}"}

    def _penalty(self, trading: bool) -> int:
        """Milliseconds until a command would be taken, or 0 if this one is. Refused ones count too."""
        arrivals, limit, now = self._arrivals[trading], self.limits[trading], time.monotonic()
        while arrivals and arrivals[0] <= now - 1:
            arrivals.popleft()
        arrivals.append(now)
        return 0 if len(arrivals) <= limit else max(1, math.ceil((arrivals[-limit] + 1 - now) * 1000))

    def _note_activity(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        if self.silence_allowed and self.desk:
            self._alarm = asyncio.get_running_loop().call_later(
                self.silence_allowed, self.desk.cancel_day_orders
            )


def _reply(messages: tuple[Message, ...], message_id: int, values: Mapping[str, object]) -> Answer:
    index = next(index for index, message in enumerate(messages) if message.id == message_id)
    reply = messages[index]
    return index, pack(reply, {name: value for name, value in values.items() if name in reply.by_name})
