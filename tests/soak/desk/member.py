"""A process at the desk, which takes requests and says what plaza2 told it."""

import multiprocessing
import threading
import time
from types import SimpleNamespace

_CONTEXT = multiprocessing.get_context("forkserver")


class Member:
    """The world's end. `main(voice, *arguments)` runs in the process."""

    def __init__(self, main, *arguments):
        # A restart then costs a fork, and not the import of plaza2.
        _CONTEXT.set_forkserver_preload(["tests.soak.desk.strategy", "tests.soak.desk.shell"])
        self.is_ready = False
        self.pipe, theirs = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(target=_begin, args=(main, theirs, arguments), daemon=True)
        self._process.start()
        theirs.close()

    def ask(self, request, **details):
        self.pipe.send((request, details))

    def words(self):
        """What it has said since the last call. Raises EOFError if it has died."""
        while self.pipe.poll():
            yield self.pipe.recv()

    def kill(self):
        """Returns its last words."""
        self._process.kill()
        self._process.join()
        last = []
        with self.pipe:
            try:
                for word in self.words():
                    last.append(word)
            except (EOFError, OSError):
                pass
        return last


class Voice:
    """The process's end. Any thread may speak."""

    def __init__(self, pipe):
        self._pipe, self._lock = pipe, threading.Lock()

    def say(self, what, **details):
        with self._lock:
            self._pipe.send(SimpleNamespace(what=what, time=time.monotonic(), **details))

    def serve(self, handler):
        """Each request calls the method of its name, until the world has gone."""
        while True:
            try:
                request, details = self._pipe.recv()
            except (EOFError, OSError):
                return
            getattr(handler, request)(**details)


def _begin(main, pipe, arguments):
    main(Voice(pipe), *arguments)
