"""Plots one instrument's trades, best prices and spread from a SIMBA capture.

    plaza2 feed sample --protocol simba
    python plot_day.py VGH5 day.png simba-sample.pcap

It needs pyarrow and matplotlib. The instrument is a symbol or a SecurityID.
"""

import sys
import tempfile
from pathlib import Path

import matplotlib.dates as dates
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.figure import Figure

from plaza2.feeds import Simba, export_parquet

if len(sys.argv) < 4:
    sys.exit(__doc__)
wanted, picture, *captures = sys.argv[1:]

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    export_parquet(captures, Simba(), folder, levels=1)
    listed = pq.read_table(folder / "instruments.parquet").to_pydict()
    ids = dict(zip(listed["symbol"], listed["instrument"], strict=True))
    if wanted not in ids and not wanted.isdigit():
        sys.exit(f"The capture does not define {wanted}. It has: {', '.join(list(ids)[:20]) or 'no symbols'}")
    only = [("instrument", "=", ids.get(wanted) or int(wanted))]
    book = pq.read_table(folder / "levels.parquet", filters=only)
    trades = pq.read_table(folder / "trades.parquet", filters=[*only, ("off_book", "=", False)])

stale = book["stale"].to_numpy()
if stale.all():
    sys.exit(f"The book of {wanted} is never whole. Give a capture with the snapshot stream too.")


def prices(table, column):
    # The files hold exact decimals. Floats are good enough for a picture.
    return table[column].cast(pa.float64()).to_numpy()


# Where the book is stale, the lines break.
bid, ask = (np.where(stale, np.nan, prices(book, column)) for column in ("bid_price_1", "ask_price_1"))
times = book["time"].to_numpy()

figure = Figure(figsize=(11, 6), layout="constrained")
top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
top.step(times, ask, where="post", color="tab:red", linewidth=1, label="Best offer")
top.step(times, bid, where="post", color="tab:blue", linewidth=1, label="Best bid")
top.plot(trades["sending_time"].to_numpy(), prices(trades, "price"), "k.", markersize=5, label="Trades")
top.set(title=wanted, ylabel="Price")
top.ticklabel_format(axis="y", useOffset=False)
figure.legend(loc="outside upper right", ncols=3, frameon=False)
bottom.fill_between(times, ask - bid, step="post", color="tab:gray", linewidth=0)
bottom.set(ylabel="Spread", xlabel="Moscow time")
locator = dates.AutoDateLocator(tz="Etc/GMT-3")
bottom.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz="Etc/GMT-3"))
figure.savefig(picture, dpi=110)
print(f"Wrote {picture}: {len(trades)} trades and {len(book)} changes of the best prices")
