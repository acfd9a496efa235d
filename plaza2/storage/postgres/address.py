"""Reading a PostgreSQL URL as libpq and SQLAlchemy both write it."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

import sqlalchemy as sa

from plaza2.errors import InputError

# Whatever driver the URL names, psycopg 3 is used.
DRIVERS = (
    "postgresql",
    "postgres",
    "postgresql+psycopg",
    "postgresql+psycopg2",
    "postgresql+asyncpg",
    "postgresql+pg8000",
)

# The URL overrides each of these.
CONNECTION_DEFAULTS = {
    "application_name": "plaza2",
    "connect_timeout": "10",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}

_URL = re.compile(r"[\w+]+://(?P<login>[^:/?]*(?::[^@]*)?@)?(?P<hosts>[^/?]*)(?P<rest>.*)", re.DOTALL)
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:\[\]]*))(?::(?P<port>\d{0,5}))?", re.ASCII)


@dataclass(frozen=True)
class Address:
    """A PostgreSQL URL that has been parsed.

    `name` is the URL without its secrets, and `words` are the names in it.
    """

    url: sa.URL = field(repr=False)
    name: str
    words: list[str]


def parse_address(text: str) -> Address:
    """Raises InputError, which never quotes the URL."""
    parts = _URL.fullmatch(text)
    if parts is None:
        raise InputError("The database's URL must look like postgresql://USER@HOST/DATABASE")
    login, listed, rest = parts["login"] or "", parts["hosts"], parts["rest"]
    # What follows a stray @ may be the rest of the password.
    path, _, options = rest.partition("?")
    stray = path + "".join(option.partition("=")[0] for option in options.split("&"))
    if "@" in listed or (":" in login and "@" in stray) or re.search(r"[?&]password=", login):
        raise InputError("In the database's URL, write an @ in the password as %40")
    hosts, ports = _hosts_and_ports(listed)
    parsed = sa.make_url(f"postgresql+psycopg://{login}{rest}")
    query = {**CONNECTION_DEFAULTS, **parsed.query, "client_encoding": "utf8"}
    if "host" not in query and any(hosts):
        query["host"] = ",".join(hosts)
    if "port" not in query and any(ports) and not re.search(r":\d", str(parsed.query.get("host"))):
        query["port"] = ",".join(ports)
    shown = (parsed.username or "") + (":***" if parsed.password is not None else "")
    return Address(
        url=parsed.set(query=query),
        # The query may hold a password too.
        name=f"{text.partition(':')[0]}://{shown}{'@' if login else ''}{listed}{path}",
        words=[word for word in (*hosts, parsed.username, parsed.database) if word],
    )


def _hosts_and_ports(listed: str) -> tuple[list[str], list[str]]:
    hosts, ports = [], []
    for item in listed.split(","):
        host = _HOST.fullmatch(item)
        if host is None or int(host["port"] or 0) > 65535:
            raise InputError(
                "The database's URL must look like postgresql://USER@HOST:PORT/DATABASE. Put commas between "
                "several hosts, and an IPv6 address in square brackets."
            )
        hosts.append(unquote(host["ipv6"] or host["name"]))
        ports.append(host["port"] or "")
    return hosts, ports
