"""Stopping cleanly on SIGINT and SIGTERM, and on Windows' Ctrl-Break."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


@contextmanager
def on_stop_signal(stop: Callable[[], None]) -> Iterator[None]:
    before = [signal.signal(number, lambda *_: stop()) for number in STOP_SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(STOP_SIGNALS, before, strict=True):
            signal.signal(number, handler)


@contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """Any of these signals ends the block quietly. For commands that have nothing to finish."""

    def interrupt() -> None:
        raise KeyboardInterrupt

    with suppress(KeyboardInterrupt), on_stop_signal(interrupt):
        yield
