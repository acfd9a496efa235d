"""Keeping signals away from a thread while it is inside CGate.

On Linux a signal that interrupts cg_conn_process fails the connection, even if the program handles it. A
signal that is held back here goes to another thread, or is delivered as soon as the call returns.
"""

import signal
import sys
from typing import Any

from cffi import FFI

if sys.platform == "win32":

    def hold_signals() -> Any:
        return None

    def release_signals(before: Any) -> None:
        """Windows has no such signals."""

else:
    # signal.pthread_sigmask builds a set of enums at each call, which costs more than a small poll does.
    _ffi = FFI()
    _ffi.cdef(
        "int pthread_sigmask(int, const void *, void *); int sigfillset(void *); int sigdelset(void *, int);"
    )
    _libc: Any = _ffi.dlopen(None)
    # Larger than sigset_t on any system.
    _SET = _ffi.typeof("uint64_t[16]")
    _BLOCK, _SET_MASK = int(signal.SIG_BLOCK), int(signal.SIG_SETMASK)

    _held = _ffi.new(_SET)
    _libc.sigfillset(_held)
    # A crash must still be reported where it happens.
    for _crash in (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT):
        _libc.sigdelset(_held, _crash)

    def hold_signals() -> Any:
        """Returns what to give to `release_signals`."""
        before = _ffi.new(_SET)
        try:
            _libc.pthread_sigmask(_BLOCK, _held, before)
        except BaseException:
            # A Ctrl-C that came just before is raised as the call returns.
            release_signals(before)
            raise
        return before

    def release_signals(before: Any) -> None:
        _libc.pthread_sigmask(_SET_MASK, before, _ffi.NULL)
