"""Market-data feeds that need no vendor library: from capture files, and from the wire."""

from plaza2.feeds.export.api import export_parquet, record_batches
from plaza2.feeds.fast.protocol import Fast
from plaza2.feeds.feed import Feed, read_messages
from plaza2.feeds.protocol import Damage, Message
from plaza2.feeds.selection import Selection
from plaza2.feeds.simba.arrays import order_arrays
from plaza2.feeds.simba.protocol import Simba
from plaza2.feeds.spb.protocol import Spb
from plaza2.feeds.updates import Definition, Trade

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
