"""How to reach the exchange."""

import os
import secrets
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from plaza2.cgate.environment import Environment
from plaza2.cgate.library import Library, load_library
from plaza2.cgate.settings import Url
from plaza2.errors import InputError

DEFAULT_ROUTER = "p2tcp://127.0.0.1:4001"
# A router that is silent takes 3 s to refuse each.
MAX_APP_NAMES = 16


def _seconds(variable: str, default: float) -> float:
    try:
        return float(os.environ.get(variable) or default)
    except ValueError:
        raise InputError(f"{variable} must be a number of seconds") from None


@dataclass(frozen=True)
class Gateway:
    """The way to the exchange. Give it to a `Session` or a `Sync`; by itself it opens nothing.

    Raises InputError for a malformed connection string, or a retry delay that is not above 0 and within 60 s.

    Attributes:
        lib: The CGate library or its folder. By default it is looked for where the vendor installs it.
        connect: A router's connection string, or several in order of preference.
        key: The program key. The default is the variable PLAZA2_KEY.
        router_password: A remote router's password. The default is the variable PLAZA2_ROUTER_PASSWORD.
        ini: The path of CGate's logging configuration.
        log: Where CGate logs: `std`, `null`, `p2` or `p2:SECTION`.
        log_level: The level of CGate's own log. At `info` and below it writes the key there.
        subsystems: The parts of CGate to start. Changing a password needs `mqpwd` as well.
        retry_delay: The first pause, in seconds, before something is opened again.
        longest_delay: How many seconds a command may be on its way. An order is not called absent sooner.
            The default is the exchange's advice, or else PLAZA2_LONGEST_DELAY. Shorten it only in tests.
        app_names: The names that a router on another machine has registered, all with `router_password`. A
            connection takes the first that the router accepts. By default each makes up a name of its own.
    """

    lib: str | os.PathLike[str] | Library | None = None
    connect: str | Sequence[str] = field(default=DEFAULT_ROUTER, repr=False)
    _: KW_ONLY
    key: str | None = field(default_factory=lambda: os.environ.get("PLAZA2_KEY"), repr=False)
    router_password: str | None = field(
        default_factory=lambda: os.environ.get("PLAZA2_ROUTER_PASSWORD"), repr=False
    )
    ini: str | os.PathLike[str] | None = None
    log: str | None = None
    log_level: str = "notice"
    subsystems: tuple[str, ...] = ("mq", "replclient")
    retry_delay: float = 1.0
    longest_delay: float = field(default_factory=lambda: _seconds("PLAZA2_LONGEST_DELAY", 60.0))
    app_names: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if not self.routers():
            raise InputError("Give at least one connection string")
        if len(self._names) > MAX_APP_NAMES or not all(name.strip() for name in self._names):
            raise InputError(f"Give at most {MAX_APP_NAMES} application names, and no empty one")
        if not 0 < self.retry_delay <= 60:
            raise InputError("The retry delay must be above 0 and at most 60 seconds")
        if not 0 < self.longest_delay <= 3600:
            raise InputError("The longest delay of a command must be above 0 and within an hour")

    def library(self) -> Library:
        """Returns the library, loading it if need be. Raises LibraryError if it cannot be loaded."""
        return self.lib if isinstance(self.lib, Library) else load_library(self.lib)

    def routers(self) -> list[Url]:
        """Returns the routers' addresses, with the password and a client's name filled in.

        A router wants each client's name to be unique, so a missing one is made anew at each call. A process
        id alone would not do, since containers that share a router often have the same one.
        """
        return [named[0] for named in self.named_routers()]

    def named_routers(self) -> list[list[Url]]:
        """Returns each router's address under each name that it may take. It is for plaza2's own packages."""
        made_up, routers = f"plaza2_{os.getpid()}_{secrets.token_hex(4)}", []
        for url in map(Url.parse, [self.connect] if isinstance(self.connect, str) else self.connect):
            own = [url.settings["app_name"]] if "app_name" in url.settings else []
            routers.append(
                [
                    replace(url, settings={**url.settings, "app_name": name}).with_defaults(
                        local_pass=self.router_password or None
                    )
                    for name in dict.fromkeys([*own, *self._names]) or [made_up]
                ]
            )
        return routers

    @property
    def _names(self) -> list[str]:
        return [self.app_names] if isinstance(self.app_names, str) else list(dict.fromkeys(self.app_names))

    def environment(self) -> Environment:
        """Opens and returns an `Environment` with these settings, which the caller must close.

        Raises what `library` and `Environment` do.
        """
        return Environment(
            self.library(),
            key=self.key or None,
            ini=self.ini,
            log=self.log,
            log_level=self.log_level,
            subsystems=self.subsystems,
        )
