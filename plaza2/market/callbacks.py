"""Subscribing users' functions to the changes of live objects."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from plaza2.callbacks import Callback
from plaza2.cgate.session import Session

Unsubscribe = Callable[[], None]


def subscribe(
    session: Session,
    observers: list[Any],
    function: Callable[..., object],
    relay: Callable[..., None] = Callback.__call__,
) -> Unsubscribe:
    """Have `function` called, off the polling thread, with whatever `observers` are called with.

    `relay` is given the Callback and those arguments, and may queue other calls in their place.
    """
    callback = Callback(function, session.members.callbacks)
    observer = partial(relay, callback)

    def unsubscribe() -> None:
        callback.stopped = True
        with session.lock, suppress(ValueError):
            observers.remove(observer)

    with session.lock:
        observers.append(observer)
    return unsubscribe
