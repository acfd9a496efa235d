"""Following streams into a recording."""

import os
import threading
import time
from collections.abc import Sequence

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.errors import InputError, WaitTimeout
from plaza2.replication.recording import Recorder
from plaza2.replication.stream import parse_streams
from plaza2.replication.subscription import Subscription

FLUSH_SECONDS = 0.5


def record_streams(
    gateway: Gateway,
    streams: Sequence[str],
    path: str,
    *,
    stop: threading.Event,
    until_online: bool = False,
    timeout: float | None = None,
) -> None:
    """Record to the new file `path` until `stop` is set or, with `until_online`, every stream is online.

    Raises InputError if the file exists, and WaitTimeout if a stream is not online in `timeout` seconds.
    """
    chosen, source = parse_streams(streams), gateway.library().source
    if os.path.exists(path):
        raise InputError(f"{path} exists already. Choose another name.")
    with open(path, "xb") as file:
        recorder = Recorder(file, source, chosen)
        started = flushed = time.monotonic()
        try:
            with Session(gateway) as session:
                parts = [
                    Subscription(session, stream, lambda _: None, rules=recorder.rules) for stream in chosen
                ]
                reached = False
                while not (stop.is_set() or (reached and until_online)):
                    session.poll()
                    reached = reached or all(part.online for part in parts)
                    if not reached and timeout is not None and time.monotonic() - started > timeout:
                        raise WaitTimeout(" ".join([f"Not online after {timeout:g} s.", *session.problems]))
                    if recorder.has_full_member or time.monotonic() - flushed > FLUSH_SECONDS:
                        recorder.flush()
                        flushed = time.monotonic()
        finally:
            recorder.flush()
