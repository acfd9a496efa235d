"""What the feeds say about a market, in words that they share."""

from collections.abc import Hashable
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

from plaza2.feeds.captures.walk import Integers
from plaza2.market.status import GroupStatus, Membership

# The instrument; an order's number, or a level's name; whether it sells; its price; its quantity, 0 if it is
# gone; its RptSeq, 0 if it has none; and its step. It is a plain tuple, because nearly every message makes
# one. The price is a Decimal, or a whole number if the protocol has a `price_scale`.
Entry: TypeAlias = tuple[int, Hashable, bool, Any, int, int, int]
# An entry's steps: it sets an order, sets one that must be there already, or only uses up its RptSeq.
PUT, AMEND, COUNT = 0, 1, 2

NEW, CHANGE, DELETE = 0, 1, 2

OTHER_MARKET = (
    "These messages are laid out as on the currency and equity markets. plaza2 decodes them, but builds "
    "books, trades and order arrays only for the derivatives market. Use `plaza2 feed decode`."
)


def counted(instrument: int, rpt_seq: int) -> Entry:
    """The entry of a message that leaves the book alone."""
    return instrument, 0, False, 0, 0, rpt_seq, COUNT


class LevelChange(NamedTuple):
    """A change to a side that is a list of at most `depth` levels, with `place` counted from 1."""

    instrument: int
    action: int
    sells: bool
    place: int
    price: Decimal
    qty: int
    depth: int


class Trim(NamedTuple):
    """Word that levels beyond the best `depth` of a side are no longer kept current."""

    instrument: int
    depth: int


class Empty(NamedTuple):
    """Word that a book is empty; with no instrument, every book."""

    instrument: int | None


BookUpdate: TypeAlias = Entry | LevelChange | Trim | Empty


class Resync(NamedTuple):
    """Word that the exchange has voided the books, and they must be taken from snapshots."""


class Restating(NamedTuple):
    """The exchange has voided the books, and its next transaction has all the orders that rest."""


class Unread(NamedTuple):
    """Word that part of the packet could not be read, and may have changed any book."""


class OtherMarket(NamedTuple):
    """A message of the currency or equity market, whose books are not built."""


class Trade(NamedTuple):
    """An anonymous trade of `qty` at `price` in `instrument`. `trade_id` is the exchange's number for it."""

    instrument: int
    trade_id: int
    price: Decimal
    qty: int


class Definition(NamedTuple):
    """What a feed says of the `instrument` with this number: `symbol`, `long_symbol` and `price_step`.

    `membership` says which groups it is in, for `Feed.group_status`.
    """

    instrument: int
    symbol: str
    long_symbol: str
    price_step: Decimal | None
    membership: Membership


class InstrumentStatus(NamedTuple):
    instrument: int
    status: int | None


class GroupChange(NamedTuple):
    """A new status of a group of instruments. With no `status`, every group's status so far is void."""

    group: int | None
    status: GroupStatus | None
    moment: int


class SessionStatus(NamedTuple):
    status: int


class Fragment(NamedTuple):
    """Part of one instrument's snapshot, as of the update numbered `as_of`.

    `first` is None where the feed does not mark it. `as_of` is None where only the cycle says it. From
    a batch, its `entries` are a table of orders.
    """

    instrument: int
    as_of: int | None
    entries: list[BookUpdate] | Integers
    first: bool | None
    last: bool
    rpt_seq: int = 0


class CycleStart(NamedTuple):
    as_of: int | None


class CycleEnd(NamedTuple):
    """The end of a cycle of snapshots.

    `numbered` says that its own sequence number shows that none before it was missed.
    """

    as_of: int | None
    numbered: bool


Update: TypeAlias = (
    BookUpdate
    | Resync
    | Restating
    | Unread
    | OtherMarket
    | Trade
    | Definition
    | InstrumentStatus
    | GroupChange
    | SessionStatus
    | Fragment
    | CycleStart
    | CycleEnd
)
