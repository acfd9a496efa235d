"""Logging the router in to the exchange and out of it, over p2sys."""

import time
from collections.abc import Callable
from dataclasses import replace

from plaza2.cgate import CGateError, Listener, Publisher, State, UnsupportedError, Url, events
from plaza2.cgate.first_contact import WRONG_KEY, connect_once, no_answer
from plaza2.cgate.gateway import Gateway
from plaza2.errors import InputError, Plaza2Error, WaitTimeout
from plaza2.scheme.model import lay_out
from plaza2.scheme.records import pack

_CONNECTED, _DISCONNECTED, _LOGON_FAILED = 1, 2, 5
_LOGIN = lay_out("RouterLogin", [("loginstr", "c50")])


class LoginRefused(Plaza2Error):
    """The exchange did not accept the login and password."""


def router_login(gateway: Gateway, login: str, password: str, timeout: float = 30.0) -> str:
    """Returns the router's login. If it has one already, nothing is sent."""
    for text in (login, password):
        if not text or not text.isprintable() or ";" in text or '"' in text:
            raise InputError(
                "A login or a password may be neither empty nor hold a semicolon or a double quote"
            )
    values = {"loginstr": f"USERNAME={login};PASSWORD={password}"}
    try:
        pack(_LOGIN, values)
    except InputError:
        raise InputError("The login and the password may have 31 characters of Windows-1251 in all") from None
    notice = _ask(gateway, "RouterLogin", values, _CONNECTED, timeout)
    if notice.id == _LOGON_FAILED:
        raise LoginRefused(f"The exchange refused the login {login}. Check it and its password.")
    return notice.data.partition(b"\0")[0].decode("cp1251", "replace")


def router_logout(gateway: Gateway, timeout: float = 30.0) -> None:
    _ask(gateway, "RouterLogout", {}, _DISCONNECTED, timeout)


def _ask(gateway: Gateway, request: str, values: dict[str, str], wanted: int, timeout: float) -> events.Data:
    named = [replace(url, kind="p2sys") for url in gateway.named_routers()[0]]
    deadline = time.monotonic() + timeout
    notices: list[events.Data] = []

    def hear(event: events.Event) -> None:
        if isinstance(event, events.Data) and event.id in (_CONNECTED, _DISCONNECTED, _LOGON_FAILED):
            notices.append(event)

    def wait(condition: Callable[[], object]) -> None:
        while not condition():
            if time.monotonic() > deadline:
                raise WaitTimeout(
                    f"The router at {named[0].target} gave no answer in {timeout:g} s. Look at its log."
                )
            connection.process()

    try:
        with gateway.environment() as environment, connect_once(environment, named, timeout) as connection:
            wait(lambda: connection.state is State.ACTIVE)
            with (
                Listener(connection, Url("p2sys", "", {"name": "plaza2_sys_listener"}), hear) as listener,
                Publisher(connection, Url("p2sys", "", {"name": "plaza2_sys_publisher"})) as publisher,
            ):
                listener.open()
                publisher.open()
                wait(lambda: notices and publisher.state is State.ACTIVE)
                if notices[-1].id != wanted:
                    notices.clear()
                    message = publisher.read_scheme().by_name[request.lower()]
                    publisher.post(message.name, pack(message, values), need_reply=False)
                    wait(lambda: notices and notices[-1].id in (wanted, _LOGON_FAILED))
                return notices[-1]
    except CGateError as error:
        if isinstance(error, InputError) or error.call == "cg_env_open":
            raise
        wrong_key = isinstance(error, UnsupportedError) and error.call == "cg_conn_open"
        raise Plaza2Error(WRONG_KEY if wrong_key else no_answer(named, error)) from error
