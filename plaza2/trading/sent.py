"""A command that has been handed to the dispatcher, as whoever follows it sees it."""

import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

from plaza2.trading.outcomes import NotSent, OutcomeUnknown, Pending, Reply


@dataclass
class Sent:
    """A command that has been handed to the dispatcher. `number` is the order number that it names."""

    pending: Pending
    number: int | None = None
    at: float = field(default_factory=time.monotonic)
    outcome: Reply | BaseException | None = None
    # Known with the outcome. It is exact for an unknown outcome, and otherwise the time of the answer.
    posted_at: datetime | None = None

    @property
    def order_number(self) -> int:
        """The number that its reply gives to a new order, or else 0."""
        if not isinstance(reply := self.look(), Reply):
            return 0
        return reply.get("order_id") or reply.get("order_id1") or reply.get("iceberg_order_id") or 0

    def look(self) -> Reply | BaseException | None:
        if self.outcome is None and (pending := self.pending).done():
            withdrawn = NotSent(pending.command, "it was withdrawn") if pending.cancelled() else None
            self.outcome = withdrawn or pending.exception() or pending.result()
            doubted = self.outcome.posted_at if isinstance(self.outcome, OutcomeUnknown) else None
            self.posted_at = doubted or datetime.now(UTC)
        return self.outcome
