"""Notes of all that passes between plaza2 and CGate, but for streams' rows.

A note is only a tuple. It is put into words later and by another thread, so that it does not hold up a post.
"""

import time
from collections.abc import Callable
from typing import Any

from plaza2.cgate import events
from plaza2.scheme import catalogue
from plaza2.scheme.model import MessageLayout, Scheme
from plaza2.scheme.records import Record
from plaza2.scheme.values import UnreadableValue

SECRET_FIELDS = ("old_pwd", "new_pwd", "loginstr")

# The time, a function that gives the words, and its arguments.
Note = tuple[float, Callable[..., str], tuple[Any, ...]]

# Each gets every note. While there is none, nothing is noted.
readers: list[Callable[[Note], object]] = []


def note(words: Callable[..., str], *arguments: Any) -> None:
    for reader in readers:
        reader((time.time(), words, arguments))


def posted(label: str, scheme: Scheme | None, name: str, user_id: int, data: bytes) -> str:
    message = None if scheme is None else scheme.by_name.get(name.lower())
    return f"{label} posts {name} as request {user_id}: {_fields(message, data)}"


def heard(label: str, scheme: Scheme | None, event: events.Event) -> str:
    match event:
        case events.Data(id=number, name=name, user_id=user_id, data=data):
            # A scheme need not list the two system replies.
            known = (message for each in (scheme or (), catalogue.command_scheme()) for message in each)
            message = next((message for message in known if message.id == number), None)
            return (
                f"{label} gets {name or 'message'} ({number}) for request {user_id}: {_fields(message, data)}"
            )
        case events.Timeout(user_id=user_id):
            return f"{label} gets TIMEOUT for request {user_id}"
        case events.LifeNum(number=number, flags=flags):
            return f"{label} gets LIFENUM {number}, flags {flags}"
        case events.ClearDeleted(index=index, revision=revision):
            table = scheme.messages[index].name if scheme and index < len(scheme.messages) else index
            return f"{label} gets CLEARDELETED of {table} below {revision}"
        case events.Close(reason=reason):
            return f"{label} gets CLOSE, reason {reason}"
        case events.Other(type=kind):
            return f"{label} gets a message of type {kind:#x}"
    return f"{label} gets {type(event).__name__.upper()}"


def _fields(message: MessageLayout | None, data: bytes) -> str:
    """Bytes that cannot be read are left out, since they may hold a password."""
    if message is None:
        return f"{len(data)} bytes"
    record, pairs = Record(message, data), []
    for name in message.by_name:
        secret = name in SECRET_FIELDS
        try:
            value = "***" if secret else record[name]
        except UnreadableValue:
            value = "?"
        pairs.append(f"{name}={value!r}" if type(value) is str and not secret else f"{name}={value}")
    return " ".join(pairs)
