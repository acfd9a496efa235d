"""What a listener's URL and open settings ask for, and the replstate token that can stand for them."""

import base64
import re
from collections.abc import Mapping
from dataclasses import dataclass

_SETTING = re.compile(r'([^;=]+)=(?:"([^"]*)"|([^;]*))')


class Refusal(Exception):
    """The refusal of an open that cannot be served. As with CGate, the client learns no more than that."""


@dataclass(frozen=True)
class Request:
    snapshot: bool
    online: bool
    life: int
    revisions: Mapping[str, int]


def split_url(url: str) -> tuple[str, str, dict[str, str]]:
    """The kind, the target and the settings of `kind://target;key=value`."""
    head, _, settings = url.partition(";")
    kind, _, target = head.partition("://")
    return kind, target, _settings(settings)


def read_request(text: str) -> Request:
    settings = _settings(text)
    mode = settings.get("mode", "snapshot+online")
    if mode not in ("snapshot", "online", "snapshot+online"):
        raise Refusal(f"{mode!r} is not a mode")
    if "replstate" in settings:
        if _revisions(settings) or "lifenum" in settings:
            raise Refusal("replstate goes with neither lifenum nor rev")
        settings = _read_token(settings["replstate"])
    revisions = _revisions(settings)
    if revisions and "lifenum" not in settings:
        raise Refusal("rev needs lifenum")
    return Request("snapshot" in mode, "online" in mode, _number(settings.get("lifenum") or "0"), revisions)


def make_token(life: int, revisions: Mapping[str, int]) -> bytes:
    pairs = "".join(f";rev.{table}={revision}" for table, revision in revisions.items() if revision)
    return base64.urlsafe_b64encode(f"version=1;lifenum={life}{pairs}".encode())


def _read_token(token: str) -> dict[str, str]:
    try:
        settings = _settings(base64.urlsafe_b64decode(token).decode())
    except ValueError:
        settings = {}
    if settings.get("version") != "1":
        raise Refusal("the replstate is not one of this server's")
    return settings


def _settings(text: str) -> dict[str, str]:
    return {key: quoted or bare for key, quoted, bare in _SETTING.findall(text)}


def _revisions(settings: Mapping[str, str]) -> dict[str, int]:
    return {key[4:]: _number(value) for key, value in settings.items() if key.startswith("rev.")}


def _number(text: str) -> int:
    if not re.fullmatch("[0-9]{1,19}", text):
        raise Refusal(f"{text!r} is not a number")
    return int(text)
