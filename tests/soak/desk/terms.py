"""What the desk and its judge agree on beforehand: who trades what, under which limits and timeouts."""

from decimal import Decimal
from typing import NamedTuple

BROKER = "PZ01"
CLIENTS = ("A01", "A02")
OPERATOR = "shell"

# In seconds. The longest delay is far above those that are injected, for the sake of a busy machine.
LONGEST_INJECTED, LONGEST_DELAY = 0.5, 1.5
# So long after the last fault everything must be current, and every awaited call must have ended.
PATIENCE = 20.0

MAX_POSITION, MAX_DISTANCE, LARGEST_QTY = 20, "0.03", 40


class Timing(NamedTuple):
    reply_timeout: float
    max_wait: float
    retry_delay: float


# With no faults, only a stalled machine could run into a timeout.
HURRIED, UNHURRIED = Timing(0.2, 0.3, 0.03), Timing(30, 30, 5)


class Post(NamedTuple):
    """A strategy's place at the desk. One price step of its instrument is worth `step_value` roubles."""

    name: str
    engine: int
    isin_id: int
    price: Decimal
    step: Decimal
    step_value: Decimal
    # The crowd has too many orders on the first engine for a limit on their number.
    max_open_orders: int | None

    @property
    def max_order_value(self):
        return self.price / self.step * self.step_value * LARGEST_QTY


POSTS = (
    Post("cedar", 1, 4260, Decimal(28640), Decimal(1), Decimal(1), None),
    Post("amber", 2, 4250, Decimal("74.35"), Decimal("0.01"), Decimal("7.5"), 16),
)
