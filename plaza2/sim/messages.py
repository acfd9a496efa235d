"""What the server puts into frames.

The numbers are CGate's. They are stated here again so that a slip in the binding's own cannot go unseen.
"""

import struct
from enum import IntEnum

from plaza2.scheme.model import MessageLayout
from plaza2.sim.frames import MESSAGE, Down, frame

MAX_REVISION = 0x7FFFFFFFFFFFFFFF
DONT_CLEAR_STORAGE = 1
NEEDREPLY = 1


class ObjectState(IntEnum):
    CLOSED = 0
    ERROR = 1
    OPENING = 2
    ACTIVE = 3


class Type(IntEnum):
    OPEN = 0x100
    DATA = 0x110
    STREAM_DATA = 0x120
    TN_BEGIN = 0x200
    TN_COMMIT = 0x210
    TIMEOUT = 0x1001
    LIFENUM = 0x1110
    CLEARDELETED = 0x1111
    ONLINE = 0x1112


def state_frame(handle: int, state: ObjectState) -> bytes:
    return frame(handle, Down.STATE, struct.pack("<I", state))


def message_frame(
    handle: int, type: Type, data: bytes = b"", index: int = 0, number: int = 0, nulls: bytes = b""
) -> bytes:
    """`number` is a row's revision or a reply's user_id."""
    return frame(handle, Down.MESSAGE, MESSAGE.pack(type, index, number, len(nulls)) + nulls + data)


def scheme_frame(handle: int, messages: tuple[MessageLayout, ...]) -> bytes:
    lines = []
    for message in messages:
        lines.append(f"M {message.name} {message.id} {message.size}\n")
        for field in message.fields:
            default = f" {field.default.hex()}" if field.default else ""
            lines.append(f"F {field.name} {field.type} {field.offset} {field.type.size}{default}\n")
    return frame(handle, Down.SCHEME, "".join(lines).encode())
