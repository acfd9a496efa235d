"""The exchange's configuration.xml: where each feed is."""

import ipaddress
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from plaza2.errors import InputError
from plaza2.feeds.xml_files import read_xml


@dataclass(frozen=True)
class Endpoint:
    """Feed A or B of a stream. `kind` is the connection's type in lower case, such as `incremental`."""

    kind: str
    ip: str
    port: int
    source: str | None

    @property
    def address(self) -> str:
        return f"{self.ip}:{self.port}"


@dataclass(frozen=True)
class ReplayService:
    hosts: tuple[str, ...]
    port: int
    topic: str = ""


@dataclass
class Group:
    name: str
    endpoints: list[Endpoint] = field(default_factory=list)
    replay: ReplayService | None = None


def read_groups(path: str | os.PathLike[str], names: Iterable[str] | None = None) -> list[Group]:
    """The groups that have these feed types, in any letter case; or all."""
    groups: dict[str, Group] = {}
    for element in read_xml(os.fspath(path), "feed configuration").iter("MarketDataGroup"):
        name = element.get("feedType", "").strip()
        group = groups.setdefault(name.lower(), Group(name))
        for connection in element.iter("connection"):
            try:
                _add(group, connection)
            except ValueError as error:
                raise InputError(
                    f"{path}: a connection of {name} has a bad address or port: {error}"
                ) from None
    wanted = list(groups if names is None else dict.fromkeys(name.lower() for name in names))
    for name in wanted or ["any"]:
        if name not in groups:
            listed = ", ".join(group.name for group in groups.values()) or "none"
            raise InputError(f"{path} has no MarketDataGroup of {name.upper()}. Its groups are: {listed}")
    return [groups[name] for name in wanted]


def _add(group: Group, connection: Element) -> None:
    def text(tag: str) -> str:
        return (connection.findtext(tag) or "").strip()

    hosts = tuple(str(ipaddress.IPv4Address((ip.text or "").strip())) for ip in connection.iter("ip"))
    if not hosts or not 0 < (port := int(text("port"))) < 65536:
        raise ValueError("it needs an ip, and a port from 1 to 65535")
    if text("protocol").upper().startswith("TCP"):
        group.replay = ReplayService(hosts, port, text("topic"))
    else:
        source = str(ipaddress.IPv4Address(text("src-ip"))) if text("src-ip") else None
        group.endpoints.append(Endpoint(text("type").lower(), hosts[0], port, source))
