"""The frames that pass between the simulator and a stand-in for the CGate library."""

import struct
from enum import IntEnum

# Payload size, handle, kind. Handle 0 is the connection.
HEADER = struct.Struct("<III")
# The start of a MESSAGE: type, msg_index, rev or user_id, num_nulls. The nulls and the data follow.
MESSAGE = struct.Struct("<IIqI")
# The start of a POST: msg_id, user_id, flags. The body follows.
POST = struct.Struct("<III")
MAX_PAYLOAD = (1 << 20) - HEADER.size


class Up(IntEnum):
    """Frames to the server."""

    HELLO = 1
    LISTEN = 2
    PUBLISH = 3
    CLOSE = 4
    POST = 5
    # From `plaza2 sim --end-day` and `--cause`, and from no library.
    END_DAY = 6
    CAUSE = 7


class Down(IntEnum):
    """Frames from the server."""

    SCHEME = 1
    STATE = 2
    MESSAGE = 3
    TOKEN = 4
    # In place of a handle it has the session that was cleared.
    DAY_ENDED = 5
    CAUSED = 6


def frame(handle: int, kind: int, payload: bytes = b"") -> bytes:
    return HEADER.pack(len(payload), handle, kind) + payload
