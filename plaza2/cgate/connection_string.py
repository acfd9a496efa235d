"""Checking a connection string. CGate logs one that it rejects whole, with the router's password in it."""

import re
from dataclasses import replace
from typing import Any

from plaza2.cgate.abi import Result, ffi
from plaza2.cgate.code_page import encode_url
from plaza2.cgate.errors import InvalidArgumentError, check
from plaza2.cgate.settings import Url, is_secret
from plaza2.errors import InputError

_KINDS = ("p2tcp", "p2lrpcq", "p2sys")
_TARGET = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})")
_NUMBERS = ("timeout", "local_timeout", "lrpcq_buf")
_OPEN_KEYS = ("app_name", "name", *_NUMBERS)
_MAX_NUMBER = 0xFFFFFFFF


class BadConnectionString(InputError, InvalidArgumentError):
    """A malformed connection string. It is bad input, and also what the library would have answered."""

    def __init__(self, message: str) -> None:
        super().__init__("cg_conn_new", Result.INVALIDARGUMENT)
        self.args = (message,)

    def __str__(self) -> str:
        return str(self.args[0])


def check_connection(url: Url, what: str = "the connection string") -> None:
    """Raise InputError for a known kind of mistake. It quotes no value, since any may be the password."""
    if mistake := _mistake(url):
        raise BadConnectionString(f"CGate does not accept {what}: {mistake}.")
    encode_url(url)


def rehearse_connection(calls: Any, url: Url) -> None:
    """If the string may hold a secret, check it, and let the library judge a copy with the secret masked.

    That covers what only the library knows: a name in use, a host that it dislikes, a value too long.
    """
    masked = {
        key: re.sub("[^;]", "x", str(value))
        for key, value in url.settings.items()
        if value is not None and is_secret(key, value)
    }
    if not masked:
        return
    check_connection(url)
    out: Any = ffi.new("void **")
    check(
        "cg_conn_new", calls.cg_conn_new(encode_url(replace(url, settings={**url.settings, **masked})), out)
    )
    check("cg_conn_destroy", calls.cg_conn_destroy(out[0]))


def _mistake(url: Url) -> str | None:
    settings = {key: str(value) for key, value in url.settings.items() if value is not None}
    if url.kind not in _KINDS:
        return f"its type must be one of {', '.join(_KINDS)}, not {url.kind}"
    if not (target := _TARGET.fullmatch(url.target)):
        return "it needs a host and a port, as in p2tcp://127.0.0.1:4001"
    if not 1 <= int(target[1]) <= 0xFFFF:
        return "its port must be from 1 to 65535"
    for key, value in settings.items():
        if key != "local_pass" and is_secret(key, value):
            return (
                "it has what looks like a misspelt or misplaced secret. Write the router's password as "
                ";local_pass=PASSWORD, or set PLAZA2_ROUTER_PASSWORD. The program key goes in PLAZA2_KEY"
            )
    if ";" in settings.get("local_pass", ""):
        return "it would cut the router's password short at its semicolon. Register a password without one"
    for key in _OPEN_KEYS:
        if sum(given.lower() == key for given in settings) > 1:
            return f"{key} is given more than once. Write it once, in lower case"
    if not settings.get("app_name", "").strip():
        return "it needs an app_name that is not empty"
    for key in _NUMBERS:
        number = settings.get(key, "0").strip()
        if not re.fullmatch("[0-9]{1,10}", number) or int(number) > _MAX_NUMBER:
            return f"{key} must be a whole number from 0 to {_MAX_NUMBER}, with no unit"
    return None
