"""What became of everything that was read, and the warnings about what was not decoded."""

import logging
from collections import Counter

from plaza2.errors import Plaza2Error
from plaza2.feeds.captures.counts import FrameCounts
from plaza2.feeds.captures.sources import OnDamage
from plaza2.feeds.damage import Damage, UnknownMessage
from plaza2.feeds.protocols.messages import Undecodable

log = logging.getLogger("plaza2.feeds")

DAMAGE_SHOWN = 100
MAX_UNKNOWN_KINDS = 1000
UNDECODABLE, WITH_UNKNOWN = "undecodable datagram", "datagram with an unknown message"
NOTHING_DECODED = (
    "Nothing could be decoded. Check --protocol, and FAST's --templates and --framing. "
    "`plaza2 feed stats` shows what the files hold."
)


class Tally:
    """The counts of what became of everything that was read.

    `on_damage` hears of every damaged packet. Without it, the first are logged.

    `unknown` counts the messages that have no layout, and `cut_short` the packets that could not be followed
    past one. `spoiled` counts the datagrams that were not decoded whole, by reason.
    """

    def __init__(self, on_damage: OnDamage | None = None) -> None:
        self.frames = FrameCounts()
        self.spoiled: Counter[str] = Counter()
        self.unknown: Counter[str] = Counter()
        self.cut_short = 0
        self.damaged = 0
        self.decoded_any = False
        self._on_damage = on_damage
        self._logged: set[object] = set()

    @property
    def decoded_frames(self) -> int:
        return self.frames.datagrams - self.spoiled.total()

    @property
    def skipped_frames(self) -> dict[str, int]:
        return {reason.value: count for reason, count in self.frames.skipped.items()} | self.spoiled

    def damage(self, damage: Damage) -> None:
        self.damaged += 1
        if self._on_damage is not None:
            self._on_damage(damage)
            return
        key = damage.cause if isinstance(damage, UnknownMessage) else self.damaged
        if key not in self._logged and len(self._logged) < DAMAGE_SHOWN:
            self._logged.add(key)
            log.warning("%s: %s", *damage)

    def fault(self, position: str, error: Undecodable) -> None:
        self.cut_short += error.hides_rest
        for name in error.unknown:
            self.unknown[
                name if name in self.unknown or len(self.unknown) < MAX_UNKNOWN_KINDS else "other"
            ] += 1
        self.damage((UnknownMessage if error.unknown else Damage)(position, str(error)))

    def warn(self) -> None:
        """Say what may have been lost."""
        lost = {why.value: count for why, count in self.frames.skipped.items() if why.could_be_feed}
        if lost := lost | self.spoiled:
            log.warning(
                "%d of %d frames could have been feed traffic and were skipped, in whole or in part: %s.%s",
                sum(lost.values()),
                self.frames.frames,
                _listed(lost),
                "".join(f" See {example}." for example in self.frames.examples.values()),
            )
        if self.unknown:
            hidden = f" In {self.cut_short} packets, nothing after one could be read." * bool(self.cut_short)
            log.warning("Unknown messages: %s.%s", _listed(dict(self.unknown.most_common(10))), hidden)
        if self.damaged:
            log.warning("Damaged or unknown packets: %d", self.damaged)
        if not self.decoded_any:
            log.warning("No message was decoded. Frames skipped: %s.", _listed(self.skipped_frames) or "none")

    def require_messages(self) -> None:
        """Raises Plaza2Error if nothing was decoded."""
        if not self.decoded_any:
            raise Plaza2Error(NOTHING_DECODED)


def _listed(counts: dict[str, int]) -> str:
    return "; ".join(f"{name}: {count}" for name, count in counts.items())
