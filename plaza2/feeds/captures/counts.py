"""What became of each frame of a capture."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum


class Skip(Enum):
    """Why a frame gave no datagram. The value is the reason in words."""

    NOT_IP = "not IP (ARP, LLDP and the like)"
    NOT_UDP = "not UDP (TCP, IGMP and the like)"
    JOINED = "IP fragment joined to another frame's datagram"
    REPEATED_FRAGMENT = "repeated IP fragment"
    LINK_TYPE = "unknown link type"
    ETHERTYPE = "unknown ethertype"
    TUNNEL = "unknown, encrypted or too deep tunnel"
    TRUNCATED = "captured only in part"
    BROKEN_HEADERS = "broken headers"
    LOST_FRAGMENT = "IP fragment of a datagram that could not be joined"
    UNREADABLE = "cut or broken capture file"

    @property
    def could_be_feed(self) -> bool:
        """Whether a feed's messages may have been lost with such a frame."""
        return self not in (Skip.NOT_IP, Skip.NOT_UDP, Skip.JOINED, Skip.REPEATED_FRAGMENT)


@dataclass
class FrameCounts:
    """The counts of what became of a capture's frames.

    `frames` always equals `datagrams` plus the sum of `skipped`.

    A fragment that waits for the rest of its datagram is counted once its fate is known.
    `examples` describes the first frame that was skipped for each reason that could be feed traffic.
    """

    frames: int = 0
    datagrams: int = 0
    skipped: Counter[Skip] = field(default_factory=Counter)
    examples: dict[Skip, str] = field(default_factory=dict)

    def give(self, frames: int) -> None:
        self.frames += frames
        self.datagrams += frames

    def skip(self, reason: Skip, frames: int = 1, example: str = "") -> None:
        self.frames += frames
        self.skipped[reason] += frames
        if example and reason.could_be_feed:
            self.examples.setdefault(reason, example)


class Skipped(Exception):
    """The reason to skip a frame, raised to end its reading."""

    def __init__(self, reason: Skip, detail: str = "") -> None:
        self.reason = reason
        self.detail = detail or reason.value
