"""The exchange's gate for commands: flood control, cancel-on-disconnect, ordered faults and replies."""

import asyncio
import contextlib
import math
import re
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from plaza2.errors import InputError
from plaza2.scheme import catalogue
from plaza2.scheme.model import MessageLayout, lay_out
from plaza2.scheme.records import Record, pack
from plaza2.scheme.values import UnreadableValue, encode
from plaza2.sim.frames import MAX_PAYLOAD, MESSAGE
from plaza2.sim.market.order_commands import Fields, OrderCommands, Refused
from plaza2.sim.messages import NEEDREPLY
from plaza2.sim.server.flood import FloodControl
from plaza2.sim.server.login import PASSWORD
from plaza2.sim.streams.streams import Layout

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
_DELAY = re.compile(r"delay:([0-9]{1,5}(\.[0-9]+)?)")
_SECRETS = ("old_pwd", "new_pwd", "loginstr")


class Post(NamedTuple):
    message_id: int
    user_id: int
    flags: int
    body: bytes


class Commands:
    """The exchange's gate for commands. All links share it, as the sessions of one login do."""

    def __init__(self) -> None:
        self.orders: OrderCommands | None = None
        self.seen: deque[dict[str, Any]] = deque(maxlen=REMEMBERED)
        self._fates: deque[str] = deque()
        self._reshaped: dict[str, MessageLayout] = {}
        self._password = PASSWORD
        self.one_time_password = False
        self._silence_allowed: float | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self.set_flood_limit(3000, 1000)

    def set_flood_limit(self, trading: int, other: int) -> None:
        self._trading, self._other = FloodControl(trading), FloodControl(other)

    def cancel_on_disconnect(self, seconds: float | None) -> None:
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"Cancel-on-disconnect needs a number of seconds above 0, not {seconds}")
        self._silence_allowed = seconds
        self._note_activity()

    def spoil(self, fates: list[str]) -> None:
        if unknown := {fate for fate in fates if fate not in _FATES and not _DELAY.fullmatch(str(fate))}:
            raise InputError(f"{unknown.pop()!r} is not a fate; they are {', '.join(_FATES)}, delay:SECONDS")
        self._fates = deque(fates)

    def reshape(self, layout: Layout) -> None:
        self._reshaped |= {name.lower(): _with_fields(name, layout) for name in layout}

    def scheme(self, protocol: str) -> tuple[MessageLayout, ...]:
        if protocol == "p2mqpwd":
            request, *rest = catalogue.password_scheme()
            # The library's own copy names this reply and its fields differently from the specification.
            reply = lay_out("ChangePasswordReply", [("Code", "i4"), ("Message", "c255")], id=169)
            return request, reply, *(message for message in rest if message.id != reply.id)
        return tuple(self._reshaped.get(m.name.lower(), m) for m in catalogue.command_scheme())

    def note(self, messages: tuple[MessageLayout, ...], post: Post) -> tuple[dict[str, Any], Fields | None]:
        """Remember a post. Returns its record, and its fields if they can be read."""
        command, fields = _command(messages, post), None
        if command and len(post.body) == command.size:
            with contextlib.suppress(UnreadableValue):
                fields = dict(Record(command, post.body))
        record = {
            "name": command.name if command else None,
            "fields": {name: "***" if name in _SECRETS else value for name, value in (fields or {}).items()},
            "flags": post.flags,
            "user_id": post.user_id,
            "fate": "ok",
            "processed": False,
            "code": None,
            "time": time.monotonic(),
        }
        self.seen.append(record)
        return record, fields

    def execute(
        self,
        messages: tuple[MessageLayout, ...],
        post: Post,
        answer_late: Callable[[float, Answer | None], None],
    ) -> tuple[str, Answer | None]:
        """The command's fate, and its reply if one is sent now. `answer_late` gets a delay and its reply."""
        record, fields = self.note(messages, post)
        fate = record["fate"] = self._fates.popleft() if self._fates and post.flags & NEEDREPLY else "ok"
        if delay := _DELAY.fullmatch(fate):
            seconds = float(delay[1])
            asyncio.get_running_loop().call_later(
                seconds, lambda: answer_late(seconds, self._arrive(messages, post, record, fields, "ok")[1])
            )
            return fate, None
        return self._arrive(messages, post, record, fields, fate)

    def _arrive(
        self,
        messages: tuple[MessageLayout, ...],
        post: Post,
        record: dict[str, Any],
        fields: Fields | None,
        fate: str,
    ) -> tuple[str, Answer | None]:
        # These never reach the exchange, so they count neither as load nor as a sign of life.
        if fate in ("lose_request", "cut_before"):
            return fate, None
        control = self._trading if record["name"] in catalogue.TRADING_COMMANDS else self._other
        if penalty := control.penalty(time.monotonic()) or (_ORDERED_PENALTY_MS if fate == "flood" else 0):
            record.update(fate="flood", code=_FLOOD)
            refusal = {"queue_size": control.count, "penalty_remain": penalty, "message": "Too many commands"}
            return "flood", _reply(messages, _FLOOD, refusal)
        command = _command(messages, post)
        if command is None or fields is None:
            error = {"code": 10006 if command else 10001, "message": "Not a command of the scheme"}
            return fate, _reply(messages, _SYSTEM_ERROR, error)
        result: Fields = {"code": 0}
        if _FATES[fate]:
            self._note_activity()
            result |= self._process(command.name, fields)
            record.update(processed=True, code=result["code"])
        if fate.startswith("error"):
            return fate, _reply(messages, _SYSTEM_ERROR, {"code": 10000, "message": "System error"})
        if fate == "ok" and (replies := command.hints.get("replies")):
            return fate, _reply(messages, int(replies.split(",")[0]), result)
        return fate, None

    def _process(self, name: str, fields: Fields) -> Fields:
        try:
            if name == "ChangePassword":
                if fields["old_pwd"] != self._password:
                    raise Refused(4001, "The old password is wrong")
                self._password, self.one_time_password = fields["new_pwd"], False
            elif self.orders is None and name in catalogue.TRADING_COMMANDS:
                raise Refused(3, "No session is running")
            return self.orders.execute(name, fields) if self.orders else {}
        except Refused as refusal:
            return {"code": refusal.code, "message": refusal.text}
        except KeyError as error:
            return {"code": 35, "message": f"The command lacks {error}"}

    def _note_activity(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        if self._silence_allowed and self.orders:
            self._alarm = asyncio.get_running_loop().call_later(
                self._silence_allowed, self.orders.cancel_day_orders
            )


def _reply(messages: tuple[MessageLayout, ...], message_id: int, values: Mapping[str, Any]) -> Answer:
    index = next(index for index, message in enumerate(messages) if message.id == message_id)
    body = bytearray(pack(messages[index], {}))
    for name, field in messages[index].by_name.items():
        # A changed scheme may have no room for a value.
        with contextlib.suppress(KeyError, InputError):
            body[field.offset : field.end] = encode(field.type, values[name])
    return index, bytes(body)


def _command(messages: tuple[MessageLayout, ...], post: Post) -> MessageLayout | None:
    return next((m for m in messages if m.id == post.message_id and "request" in m.hints), None)


def _with_fields(name: str, layout: Layout) -> MessageLayout:
    if (old := catalogue.command_scheme().by_name.get(name.lower())) is None:
        raise InputError(f"The scheme of commands has no message {name!r}")
    new = lay_out(old.name, layout[name], id=old.id, hints=old.hints)
    if len(new.by_name) < len(new.fields) or not all(re.fullmatch(r"\w+", key, re.A) for key in new.by_name):
        raise InputError(f"The fields of {old.name} need distinct names of letters, digits and _")
    if MESSAGE.size + new.size > MAX_PAYLOAD:
        raise InputError(f"{old.name} does not fit in a frame of 1 MiB")
    return new
