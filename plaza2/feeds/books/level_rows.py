"""The rows in which a store notes its books' best levels, as a two-dimensional array."""

from plaza2.feeds.protocols.update_tables import NULL

# The first columns. After them each level has a bid's price and quantity, and an offer's. A level that does
# not exist has a quantity of 0.
TIME, BEGAN, NUMBER, INSTRUMENT, TAG, FLAG, LEVELS = range(7)
# A row's flag. DISPROVED is STALE, and says that the book's earlier rows from this time on are stale too.
WHOLE, STALE, DISPROVED = range(3)

# A transaction's sending time, when matching began it, and its last packet's number.
Moment = tuple[int, int, int]


def width(depth: int) -> int:
    return LEVELS + 4 * depth


def just_after(moment: Moment) -> Moment:
    """A nanosecond later, so that a join by time cannot take the row of the moment itself instead."""
    time, began, number = moment
    return min(time + 1, ~NULL), began if began in (NULL, ~NULL) else began + 1, number
