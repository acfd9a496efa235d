"""The complete log: plaza2's own messages and its traffic with CGate, in a file that rotates."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import filelock

from plaza2.cgate import traffic
from plaza2.output.text import printable
from plaza2.scheme.values import EXCHANGE_ZONE

MAX_BYTES = 100 << 20
KEPT_FILES = 30
# So many notes may wait for a disk that has stopped.
MAX_WAITING = 200_000
WRITE_SECONDS = 0.1
_LINES_AT_ONCE = 2000

log = logging.getLogger("plaza2.log_file")


@contextmanager
def log_to_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Write the complete log to the file at `path`, for the length of a `with` block.

    It has every command, reply, opening, closing and change of state, with no secret, and whatever the logger
    `plaza2` lets through. Several processes may share the file. If it cannot be written, a warning is logged
    and the work goes on.
    """
    writer, logger = _Writer(Path(path).absolute()), logging.getLogger("plaza2")
    traffic.readers.append(writer.take)
    logger.addHandler(writer)
    try:
        yield
    finally:
        logger.removeHandler(writer)
        traffic.readers.remove(writer.take)
        writer.finish()


class _Writer(logging.Handler):
    """The notes that wait, and the thread that writes them. The file is made with the first."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._notes: deque[traffic.Note] = deque()
        self._process_id = os.getpid()
        self._lost = 0
        self._failing = False
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._run, name="plaza2-log", daemon=True)
        self._thread.start()

    def take(self, note: traffic.Note) -> None:
        if os.getpid() != self._process_id:
            # A forked child has no such thread, and may end without warning.
            self._write([self._line(note)])
        elif len(self._notes) < MAX_WAITING:
            self._notes.append(note)
        else:
            self._lost += 1

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != log.name:
            self.take((record.created, "{} {}".format, (record.levelname, self.format(record))))

    def finish(self) -> None:
        self._finished.set()
        self._thread.join(5)

    def _run(self) -> None:
        finished = False
        while not finished:
            finished = self._finished.wait(WRITE_SECONDS)
            while count := min(len(self._notes), _LINES_AT_ONCE):
                self._write([self._line(self._notes.popleft()) for _ in range(count)])

    def _line(self, note: traffic.Note) -> str:
        # A thread that is sending an order waits for one line at most.
        time.sleep(0)
        moment, words, arguments = note
        when = datetime.fromtimestamp(moment, EXCHANGE_ZONE).isoformat(" ", "milliseconds")
        return f"{when} [{os.getpid()}] {printable(words(*arguments))}\n"

    def _write(self, lines: list[str]) -> None:
        lost, self._lost = self._lost, 0
        apology = (
            [self._line((time.time(), "ERROR {} lines of this log were lost".format, (lost,)))]
            if lost
            else []
        )
        try:
            self._append("".join(apology + lines).encode(errors="replace"))
            self._failing = False
        except OSError as error:
            self._lost += lost + len(lines)
            if not self._failing:
                log.warning(
                    "Cannot write the log %s: %s. The work goes on without it.",
                    self._path,
                    error.strerror or error,
                )
            self._failing = True

    def _append(self, data: bytes) -> None:
        """The file is opened each time, so that another process can rotate it, even on Windows."""
        lock = filelock.FileLock(f"{self._path}.lock", mode=0o664)
        # A process that is frozen with the lock only puts off the rotation.
        with suppress(OSError):
            if self._path.is_file():
                lock.acquire(timeout=1)
        try:
            with open(self._path, "ab", 0, opener=lambda path, flags: os.open(path, flags, 0o660)) as file:
                written = file.write(data)
                is_full = self._path.is_file() and file.tell() >= MAX_BYTES
            if written != len(data):
                raise OSError("the disk is full")
            if is_full and lock.is_locked:
                with suppress(OSError):
                    self._rotate()
        finally:
            lock.release()

    def _rotate(self) -> None:
        names = [self._path, *(Path(f"{self._path}.{number}") for number in range(1, KEPT_FILES + 1))]
        free = next((place for place, name in enumerate(names) if not name.exists()), KEPT_FILES)
        for place in range(free, 0, -1):
            os.replace(names[place - 1], names[place])
