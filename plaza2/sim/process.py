"""The simulated exchange's process, and the pipe through which it takes orders."""

import contextlib
import itertools
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO, Any, cast

from plaza2.errors import Plaza2Error

# The child must find this copy of the package even where it is not installed.
_START = "import sys; sys.path.append(sys.argv[1]); from plaza2.sim.server.child import main; main()"


class ExchangeProcess:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._numbers = itertools.count()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(Path(__file__).parents[2])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._orders = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)

    def stop(self) -> None:
        with contextlib.suppress(OSError):
            self._orders.close()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._answers.close()

    def order(self, name: str, *arguments: object) -> Any:
        with self._lock:
            number, answered = next(self._numbers), None
            order = pickle.dumps((number, name, arguments))
            try:
                self._orders.write(order)
                self._orders.flush()
                # An order that Ctrl-C interrupted has left its answer in the pipe.
                while answered != number:
                    answered, result = pickle.load(self._answers)
            except (OSError, ValueError, EOFError, pickle.UnpicklingError):
                raise Plaza2Error("The simulator's process has ended. Start a new Simulator.") from None
        if isinstance(result, Plaza2Error):
            raise result
        return result
