"""The table `instruments`, in the same columns for every protocol. It is read off the messages' batches."""

from typing import Any

import numpy as np
import pyarrow as pa

from plaza2.feeds.export.columns import TIMESTAMP
from plaza2.feeds.export.picking import column_of, instrument_column, numbers_of
from plaza2.feeds.export.tables import MISFITS, NUMBER

_LAST_TRADING_DAY = 7


class LastDefinitions:
    """The last definition of each instrument. They come round again and again."""

    MESSAGES = ("SecurityDefinition", "Instrument")

    def __init__(self, price: Any) -> None:
        self._sources = {
            "symbol": (pa.string(), "Symbol", "symbol"),
            "long_symbol": (pa.string(), "SecurityAltID", "desc"),
            "description": (pa.string(), "SecurityDesc", "desc_ru"),
            "cfi_code": (pa.string(), "CFICode"),
            "currency": (pa.string(), "Currency", "curr_price"),
            "price_step": (price, "MinPriceIncrement", "price_increment"),
            "step_value": (price, "MinPriceIncrementAmount", "step_price"),
            "strike": (price, "StrikePrice"),
            "maturity": (pa.date32(), "MaturityDate"),
            "sending_time": (TIMESTAMP, "SendingTime", "system_time"),
            NUMBER: (pa.int64(), NUMBER),
            MISFITS: (pa.string(), MISFITS),
        }
        self.schema = pa.schema({"instrument": pa.int64()} | {k: v[0] for k, v in self._sources.items()})
        self.table = self.schema.empty_table()

    def take(self, batch: Any) -> None:
        arrays = [instrument_column(batch), *(column_of(batch, *source) for source in self._sources.values())]
        place = self.schema.get_field_index("maturity")
        arrays[place] = arrays[place].fill_null(_last_trading_days(batch))
        new = pa.Table.from_arrays(arrays, schema=self.schema).filter(arrays[0].is_valid())
        both = pa.concat_tables([self.table, new])
        _, from_end = np.unique(both["instrument"].to_numpy()[::-1], return_index=True)
        self.table = both.take(len(both) - 1 - from_end).combine_chunks()


def _last_trading_days(batch: Any) -> Any:
    """For each row, that date in its message. Options, and all from version 9, have no MaturityDate."""
    events = np.flatnonzero(numbers_of(batch, "EventType") == _LAST_TRADING_DAY)
    numbers = batch[NUMBER].to_numpy()
    places = np.append(events, 0).take(numbers.take(events).searchsorted(numbers))
    absent = (numbers.take(places) != numbers) | ~np.isin(places, events)
    return column_of(batch, pa.date32(), "EventDate").take(pa.array(places, mask=absent))
