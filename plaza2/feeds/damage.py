"""What could not be read."""

from typing import NamedTuple


class Damage(NamedTuple):
    """A packet that could not be decoded, and the `cause`.

    `position` is a packet's number in a capture, or a byte's in a raw file.
    """

    position: str
    cause: str


class UnknownMessage(Damage):
    """A sound packet has a kind of message for which there is no layout."""

    __slots__ = ()
