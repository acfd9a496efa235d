"""What the benchmarks share."""

import multiprocessing
import os
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import TypeVar
from unittest.mock import patch

from plaza2 import native
from tests.relay.build import build_relay

T = TypeVar("T")

PROCESSES = multiprocessing.get_context("spawn")
ROUNDS = 3


def rate(count: int, work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return count / (time.perf_counter() - started)


def drain(items: Iterable[object]) -> None:
    deque(items, maxlen=0)


def ratio(
    work: str, measure: Callable[[], tuple[float, float]], baseline: str, target: str, unit: str
) -> str:
    """`measure` gives our rate and the baseline's. The round with the median ratio is shown."""
    return ratio_of(work, [measure() for _ in range(ROUNDS)], baseline, target, unit)


def ratio_of(work: str, rounds: list[tuple[float, float]], baseline: str, target: str, unit: str) -> str:
    rounds = sorted(rounds, key=lambda rates: rates[0] / rates[1])
    ratios = [ours / theirs for ours, theirs in rounds]
    ours, theirs = rounds[len(rounds) // 2]
    return (
        f"{work}: {ours:,.0f} {unit}/s, {median(ratios):.2f} of {baseline} at {theirs:,.0f} "
        f"(rounds {ratios[0]:.2f} to {ratios[-1]:.2f}; target {target})"
    )


def implementations() -> list[str]:
    """Those that can be measured here."""
    return ["C", "Python"] if native.core() else ["Python"]


@contextmanager
def using(implementation: str) -> Iterator[None]:
    """For this process, and for those that it starts meanwhile."""
    with patch.dict(os.environ, PLAZA2_NATIVE="1" if implementation == "C" else "0"):
        yield


def in_new_process(function: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1, PROCESSES) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """Of this process since it began its program. getrusage would count its parent's too."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


@contextmanager
def compiled_relay() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield str(build_relay(folder))
