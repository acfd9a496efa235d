"""Whether a running sync can be trusted."""

from collections.abc import Sequence

from plaza2.storage.sync import StreamProgress, Sync


def is_proven(item: StreamProgress, max_age: float) -> bool:
    return item.phase == "online" and item.lag is not None and item.lag <= max_age


def all_proven(progress: Sequence[StreamProgress], max_age: float) -> bool:
    return bool(progress) and all(is_proven(item, max_age) for item in progress)


def is_healthy(sync: Sync) -> bool:
    """True if every stream of `sync` is online, and was proven complete within its `max_age`."""
    return all_proven(sync.progress, sync.max_age)
