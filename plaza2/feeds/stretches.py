"""Takes whole stretches of a batch through their channels at once, where the outcome is beyond doubt.

A stretch ends with no packet held, and has no gap, reset or new stream in it. Whatever lies between two
stretches goes packet by packet, so the rules for those cases are only in Channel and Sorter.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from plaza2.feeds.backlog import Backlog
from plaza2.feeds.channel import Channel
from plaza2.feeds.protocol import Packet
from plaza2.feeds.simba import batch as batches
from plaza2.feeds.simba.batch import PacketBatch

_MAX_SINGLY = 1024


class Stretch(NamedTuple):
    """`came` has the packets of all feeds. `passed` has each once, in the order of their channels' release.

    The channels have counted them, but their consumers have not had them.
    """

    came: PacketBatch
    passed: PacketBatch
    channels: Mapping[str, Channel]


def in_stretches(backlog: Backlog, routes: Mapping[str, Channel]) -> Iterator[Packet | Stretch]:
    """Give each packet to its channel before asking for more."""
    singly = least = batches.MIN_PACKETS
    for item in backlog:
        if isinstance(item, list):
            yield item
            continue
        stretch = _pass(item, routes) if len(item) >= least else None
        count = len(stretch.came) if stretch else 0
        # Attempts that fail are made ever more seldom.
        singly = least if count >= least else min(2 * singly, _MAX_SINGLY)
        if count < len(item):
            backlog.put_back(item[count:], singly)
        if stretch:
            yield stretch


def _pass(batch: PacketBatch, routes: Mapping[str, Channel]) -> Stretch | None:
    limit, streams = len(batch), defaultdict(list)
    for stream in batch.present_streams():
        if (channel := routes.get(batch.names[stream])) is None or channel.sequencer.early:
            limit = min(limit, int(np.argmax(batch.streams == stream)))
        else:
            streams[channel].append(stream)
    if not limit:
        return None
    everything, batch = limit == len(batch), batch[:limit]
    plans, may_end = [], np.ones(limit, bool)
    for channel, its in streams.items():
        if len(streams) == 1 and everything:
            rows, part = np.arange(limit), batch
        else:
            chosen = np.zeros(len(batch.names), bool)
            chosen[its] = True
            part = batch[rows := np.flatnonzero(chosen.take(batch.streams))]
        if len(rows):
            plan = channel.sequencer.plan(part)
            if len(plan.passed) == limit and plan.released is plan.passed:
                channel.add_batch(batch, limit)
                return Stretch(batch, batch, routes)
            plans.append((channel, rows, part, plan))
            if not plan.settled.all():
                may_end[rows[0] :] &= np.repeat(plan.settled, np.diff(rows, append=limit))
    if not may_end.any():
        return None
    end = limit - int(np.argmax(may_end[::-1]))
    passed, released = [], []
    for channel, rows, part, plan in plans:
        if came := int(rows.searchsorted(end)):
            count = int(plan.released.searchsorted(came))
            channel.add_batch(part[:came], count)
            passed.append(rows.take(plan.passed[:count]))
            released.append(rows.take(plan.released[:count]))
    order = passed[0]
    if len(passed) > 1:
        order = np.concatenate(passed)[np.argsort(np.concatenate(released), kind="stable")]
    as_it_came = len(order) == end and bool((order[1:] > order[:-1]).all())
    return Stretch(batch[:end], batch[:end] if as_it_came else batch[order], routes)
