"""What must be done at the program's exit, after the exit hooks of its own.

Python calls the latest hook first, so this one is registered when plaza2 is imported.
"""

import atexit
import os
from collections.abc import Callable

# Each action, and the process that asked for it. A forked child leaves its parent's alone.
actions: dict[Callable[[], None], int] = {}


@atexit.register
def _run() -> None:
    for action, process in list(actions.items()):
        if process == os.getpid():
            action()
