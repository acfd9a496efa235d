"""The `order check` line that settles an unknown outcome, whole enough to be run as it stands."""

import os
import re
import shlex
import sys
from dataclasses import replace

import click

from plaza2.cgate.settings import Url, is_secret
from plaza2.cli.output import plain
from plaza2.trading.settling import ExpectedOrder

_FILES = ("key_file", "cgate_ini", "journal")


def check_line(expected: ExpectedOrder, partition: int | None) -> str:
    """The way to the exchange is that of the running command, wherever its settings came from."""
    given = click.get_current_context().params
    options: list[tuple[str, object]] = [
        ("ext-id", expected.ext_id),
        ("posted-at", expected.posted_at and expected.posted_at.isoformat()),
        ("reply-timeout", f"{expected.reply_timeout:g}"),
        ("isin-id", expected.isin_id),
        ("client", expected.client),
        ("side", expected.side),
        ("price", expected.price),
        ("qty", expected.qty),
        ("partition", partition),
    ]
    if lib := given.get("lib"):
        options.append(("lib", os.path.abspath(lib) if lib != "sim" and os.path.exists(lib) else lib))
    options += [("connect", _without_secrets(url)) for url in given.get("connect") or ()]
    options += [("app-name", name) for name in given.get("app_name") or ()]
    options += [(name.replace("_", "-"), os.path.abspath(given[name])) for name in _FILES if given.get(name)]
    words = (f"--{name} {quoted(plain(value))}" for name, value in options if value is not None)
    return f"plaza2 order check {' '.join(words)}"


def quoted(word: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w.:/\\+-]+", word):
        return word
    # Double quotes serve both cmd and PowerShell, to which a bare semicolon ends the command.
    return '"' + re.sub(r'(\\*)("|$)', lambda end: end[1] * 2 + (end[2] and '\\"'), word) + '"'


def _without_secrets(text: str) -> str:
    """The client's name goes too, since a router takes each name only once at a time."""
    url = Url.parse(text)
    kept = {
        key: value for key, value in url.settings.items() if key != "app_name" and not is_secret(key, value)
    }
    return replace(url, settings=kept).reveal()
