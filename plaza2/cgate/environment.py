"""The library's environment, of which a process has one."""

import os
import threading
from typing import Any, ClassVar, Self

from plaza2.cgate.abi import ffi
from plaza2.cgate.code_page import encode_settings, readable_path
from plaza2.cgate.errors import check
from plaza2.cgate.handle import Handle, destroy_all, refuse_in_handler
from plaza2.cgate.library import Library
from plaza2.errors import InputError, Plaza2Error

LOG_LEVELS = ("trace", "debug", "info", "notice", "warning", "error", "critical")
SUBSYSTEMS = ("mq", "replclient", "mqpwd")


class Environment:
    """CGate's environment. A new one opens it, or joins the open one if its settings are the same.

    The library accepts any nonsense in these settings, so they are checked here, and a bad one raises
    InputError. Raises Plaza2Error if the environment is open with other settings, and CGateError if the
    library refuses to open it. Leaving its `with` block closes it.

    Args:
        library: What `load_library` returned, or a simulator's `library`.
        key: The program key.
        ini: The path of CGate's logging configuration.
        log: Where CGate logs: `std`, `null`, `p2` or `p2:SECTION`.
        log_level: From `trace` to `critical`. At `info` and below CGate writes the key into its own log.
        subsystems: Which of `mq` (commands), `replclient` (streams) and `mqpwd` (passwords) to start.
    """

    _lock: ClassVar[threading.Lock] = threading.Lock()
    _users: ClassVar[dict[Library, list["Environment"]]] = {}

    def __init__(
        self,
        library: Library,
        *,
        key: str | None = None,
        ini: str | os.PathLike[str] | None = None,
        log: str | None = None,
        log_level: str = "notice",
        subsystems: tuple[str, ...] = SUBSYSTEMS[:2],
    ) -> None:
        refuse_in_handler("opening an environment")
        if ini is not None and not os.path.isfile(ini):
            raise InputError(f"CGate's ini file {ini} does not exist")
        if log is not None and log not in ("std", "null", "p2") and not log.startswith("p2:"):
            raise InputError(f"CGate's log must be std, null, p2 or p2:SECTION, not {log!r}")
        if log_level not in LOG_LEVELS:
            raise InputError(f"CGate's log level must be one of {', '.join(LOG_LEVELS)}, not {log_level!r}")
        if not subsystems or not set(subsystems) <= set(SUBSYSTEMS):
            raise InputError(f"CGate's subsystems must be among {', '.join(SUBSYSTEMS)}")
        self.library = library
        self.children: list[Handle] = []
        ini = None if ini is None else readable_path(ini, "CGate's ini file")
        self._settings: bytes = encode_settings(
            {"ini": ini, "key": key, "log": log, "minloglevel": log_level, "subsystems": ",".join(subsystems)}
        )
        with self._lock:
            users = self._users.setdefault(library, [])
            if not users:
                check("cg_env_open", library.calls.cg_env_open(self._settings))
            elif users[0]._settings != self._settings:
                raise Plaza2Error("A process has one CGate environment, and it is open with other settings")
            users.append(self)

    @property
    def calls(self) -> Any:
        if self not in self._users[self.library]:
            raise Plaza2Error("The CGate environment was used after it was closed")
        return self.library.calls

    def version(self) -> tuple[int, int, int]:
        """Returns the library's major, minor and patch version, which is not SPECTRA's."""
        parts: Any = ffi.new("int[3]")
        result = self.calls.cg_env_getcomp_ver(b"cgate", parts, parts + 1, parts + 2)
        check("cg_env_getcomp_ver", result)
        return parts[0], parts[1], parts[2]

    def close(self) -> None:
        """Destroy the connections made in this environment, then leave it."""
        refuse_in_handler("closing an environment")
        try:
            destroy_all(self.children)
        finally:
            with self._lock:
                users = self._users[self.library]
                if self in users:
                    users.remove(self)
                    if not users:
                        check("cg_env_close", self.library.calls.cg_env_close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
