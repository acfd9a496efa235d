"""The feed handler: any protocol's packets, from files or the wire, to a market."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Self

from plaza2.errors import InputError
from plaza2.feeds.books.feed_state import FeedState
from plaza2.feeds.books.views import FeedBooks
from plaza2.feeds.captures.sources import OnDamage, OnProgress, Path
from plaza2.feeds.configuration import read_groups
from plaza2.feeds.ordering.events import Arrival, Event
from plaza2.feeds.ordering.selection import Selection
from plaza2.feeds.ordering.sequencer import StreamStats
from plaza2.feeds.protocols.files import messages_in_turn, packets_in_turn
from plaza2.feeds.protocols.messages import Message
from plaza2.feeds.protocols.protocol import Protocol
from plaza2.feeds.protocols.tally import Tally
from plaza2.feeds.protocols.updates import Definition, Trade
from plaza2.feeds.reader import Reader
from plaza2.market.book import Books
from plaza2.scheme.enums import GroupState


def read_messages(
    path: Path | Iterable[Path],
    protocol: Protocol,
    on_damage: OnDamage | None = None,
    *,
    selection: Selection | None = None,
) -> Iterator[Message]:
    """Yield every message of the file at `path`, or of several in turn, with feeds A and B not merged.

    `protocol` is a `Simba`, a `Fast` or an `Spb`, and `selection` narrows the messages. `on_damage` hears of
    each damaged or unknown packet, which is otherwise logged. At the end a warning is logged if anything was
    skipped that could have been feed traffic. Raises InputError for a file that cannot be read.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if selection is None:
        return messages_in_turn(paths, protocol, Tally(on_damage))
    packets = packets_in_turn(paths, protocol, Tally(on_damage), partly=True)
    return selection.resolved(paths, protocol).messages_of(packets, protocol)


class Feed:
    """Books, trades, instruments and statuses. Fill it with `read`, or with `listen` and `poll`.

    Leaving its `with` block closes it. Raises InputError for a configuration that cannot be used.

    If an instrument is in FAST books of several depths, its book comes from the depth that was seen first.

    Args:
        protocol: A `Simba`, a `Fast` or an `Spb`.
        config: The exchange's configuration.xml. Without it, a file's streams are told apart by what they
            carry, and every book stream gives its books.
        groups: The configuration's feed types to follow. The first gives the books.
        after: For a group, the last number that is already known, so that what came since is replayed.
        on_trade: Gets each `Trade` once, when its transaction ends.
        on_message: Gets a channel's name and each of its messages, once and in order.
        on_damage: Gets a `Damage` for each damaged or unknown packet, which is otherwise logged.
    """

    def __init__(
        self,
        protocol: Protocol,
        config: str | os.PathLike[str] | None = None,
        groups: Sequence[str] = (),
        *,
        after: Mapping[str, int] | None = None,
        on_trade: Callable[[Trade], object] | None = None,
        on_message: Callable[[str, Message], object] | None = None,
        on_damage: OnDamage | None = None,
    ) -> None:
        if groups and config is None:
            raise InputError("Groups are chosen from a configuration.xml. Give that too.")
        chosen = [] if config is None else read_groups(config, groups or [protocol.default_group])
        # `reader` and `state` are for plaza2's commands. Users are not promised them.
        self.reader = Reader(protocol, chosen, after=after, on_damage=on_damage, counting=True)
        self.state = FeedState(protocol, on_trade=on_trade)
        self._books = FeedBooks(self.state.books)
        self._on_message = on_message
        # A callback may look at the books, so with one they move a packet at a time.
        self._stretches = on_trade is None and on_message is None

    @property
    def books(self) -> Books:
        """Each instrument's `Book`, by its number. Ask `is_stale` before relying on one."""
        return self._books

    @property
    def damaged(self) -> int:
        """The number of damaged or unknown packets."""
        return self.reader.tally.damaged

    @property
    def frames(self) -> dict[str, int]:
        """The frames that were read or received: `decoded`, and the others by why they were skipped."""
        return {"decoded": self.reader.tally.decoded_frames, **self.reader.tally.skipped_frames}

    @property
    def trades(self) -> Sequence[Trade]:
        """The latest 100,000 trades, each once."""
        return self.state.trades.latest

    @property
    def instruments(self) -> Mapping[int, Definition]:
        """The definitions that have come, by the instrument's number."""
        return self.state.reference.instruments

    @property
    def session_status(self) -> int | None:
        """The exchange's TradSesStatus, or None until one has come."""
        return self.state.reference.session[1]

    @property
    def stats(self) -> Mapping[str, StreamStats]:
        """By channel, the counts of `packets`, `duplicates`, `gaps`, `lost`, `replayed` and `resets`."""
        return {name: channel.sequencer.stats for name, channel in self.reader.channels.items()}

    @property
    def counts(self) -> Counter[str]:
        """The number of messages by name, with those of both A and B."""
        return self.reader.counts.copy()

    def is_stale(self, instrument: int) -> bool:
        """Whether the book of `instrument` is not proven whole, now or at the end of what was read."""
        channels = (self.reader.channels.get(log.name) for log in self.state.books.logs_of(instrument))
        return self.state.books.is_stale(instrument) or any(each and each.behind for each in channels)

    def group_status(self, instrument: int) -> GroupState | None:
        """Returns the strictest status among the groups of `instrument`, or None until it is defined."""
        return self.state.reference.group_status(instrument)

    def instrument_status(self, instrument: int) -> int | None:
        """Returns the status last sent for `instrument` alone, in the feed's own code, or None."""
        return self.state.reference.statuses.get(instrument, (0, None))[1]

    def read(
        self, *paths: Path, selection: Selection | None = None, on_progress: OnProgress | None = None
    ) -> Self:
        """Take the whole files at `paths`, and return the feed. Raises InputError if one cannot be read.

        Several files, such as feeds A and B and the snapshots, are merged by sending time. Only the streams
        and times of `selection` are taken. Its instruments and messages narrow `counts` and `on_message`
        alone, since a book needs every packet. `on_progress` gets the bytes read and in all.
        """
        self._take(self.reader.read(paths, selection, on_progress, stretches=self._stretches))
        self.state.finish()
        return self

    def listen(self, interface: str = "0.0.0.0") -> Self:
        """Join the groups' streams on the local `interface` that has this address, and return the feed.

        Raises InputError if the feed has no configuration with UDP streams.
        """
        self.reader.listen(interface)
        return self

    def poll(self, timeout: float = 0.02) -> None:
        """Take what arrives within `timeout` seconds, and see to the gaps. Call it all the time.

        Raises InputError before `listen`.
        """
        self._take(self.reader.poll(timeout))

    def close(self) -> None:
        """Close the sockets, and drop the replay requests that have not been sent."""
        self.reader.close()

    def _take(self, events: Iterable[Event]) -> None:
        for event in events:
            try:
                if self._on_message is not None and type(event) is Arrival:
                    for message in self.reader.selection.wanted_of(event.packet):
                        self._on_message(event.channel, message)
            finally:
                # A callback that raises must not cost the books a packet.
                self.state.take(event)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
