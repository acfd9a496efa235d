"""Market-data feeds that need no vendor library: from capture files, and from the wire."""

from plaza2.feeds.arrays import order_arrays
from plaza2.feeds.damage import Damage
from plaza2.feeds.export.api import export_parquet, record_batches
from plaza2.feeds.feed import Feed, read_messages
from plaza2.feeds.ordering.selection import Selection
from plaza2.feeds.protocols.fast.protocol import Fast
from plaza2.feeds.protocols.messages import Message
from plaza2.feeds.protocols.simba.protocol import Simba
from plaza2.feeds.protocols.spb.protocol import Spb
from plaza2.feeds.protocols.updates import Definition, Trade

__all__ = [
    "Damage",
    "Definition",
    "Fast",
    "Feed",
    "Message",
    "Selection",
    "Simba",
    "Spb",
    "Trade",
    "export_parquet",
    "order_arrays",
    "read_messages",
    "record_batches",
]
