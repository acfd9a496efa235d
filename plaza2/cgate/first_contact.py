"""Getting a router to answer, for a command that connects once; and what to say when none does."""

import time
from collections.abc import Sequence
from contextlib import ExitStack

from plaza2.cgate.abi import State
from plaza2.cgate.connection import Connection
from plaza2.cgate.environment import Environment
from plaza2.cgate.errors import CGateError, UnsupportedError
from plaza2.cgate.settings import Url
from plaza2.errors import InputError, Plaza2Error

WRONG_KEY = (
    "CGate refused to open the connection (UNSUPPORTED), which usually means a wrong or missing program "
    "key. Set PLAZA2_KEY to the key of your certified program; it is not the account's password."
)


class NoAnswer(Plaza2Error):
    """The router took a connection under none of the names."""


def no_answer(named: Sequence[Url], cause: object) -> str:
    """CGate gives one code for all three causes."""
    text = (
        f"No router answers at {named[0].target} ({cause}). It is down, or it refuses the name or the "
        f"password, or {'the name is' if len(named) == 1 else 'all the names are'} in use. A router on "
        "another machine takes only the names in its [AS:Local]: give them with --app-name, and set "
        "PLAZA2_ROUTER_PASSWORD."
    )
    if named[0].kind == "p2lrpcq":
        text += " After a client of p2lrpcq was killed, the router may have to be restarted."
    return text


def connect_once(environment: Environment, named: Sequence[Url], timeout: float) -> Connection:
    """A connection under the first name that is taken. After `timeout` seconds it may still be OPENING.

    Raises NoAnswer, and UnsupportedError for a wrong program key.
    """
    cause: object = None
    for url in named:
        with ExitStack() as failed:
            try:
                connection = failed.enter_context(Connection(environment, url))
                connection.open()
                deadline = time.monotonic() + timeout
                while connection.state is State.OPENING and time.monotonic() < deadline:
                    connection.process()
            except CGateError as error:
                if isinstance(error, InputError) or (
                    isinstance(error, UnsupportedError) and error.call == "cg_conn_open"
                ):
                    raise
                cause = error
                continue
            if connection.state in (State.ACTIVE, State.OPENING):
                failed.pop_all()
                return connection
            cause = "it closed the connection"
    raise NoAnswer(no_answer(named, cause))
