"""CGate's settings strings, built so that no value can add a setting."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from plaza2.errors import InputError

Settings = Mapping[str, object]

_SECRET_KEY = re.compile(r"^key$|pass|pwd|secret", re.IGNORECASE)
# With a comma or a space for the semicolon before it, a password becomes part of another value.
_SWALLOWED_SECRET = re.compile(r"(?:pass|pwd)\w*\s*=", re.IGNORECASE)
_KEY = r"[A-Za-z_][A-Za-z0-9_.]*"
_PAIR = re.compile(rf'\s*({_KEY})=(?:"([^"]*)"|([^;"]*))(?:;+|\Z)')
_URL = re.compile(r"([a-z0-9]+)://([A-Za-z0-9_.:\[\]-]*)(?:;+(.*))?", re.DOTALL)


def is_secret(key: str, value: object) -> bool:
    """Whether a setting holds a secret, or would but for a slip of the hand."""
    return bool(
        _SECRET_KEY.search(key)
        or _SWALLOWED_SECRET.search(str(value))
        or difflib.get_close_matches(key.lower(), ["local_pass"], cutoff=0.8)
    )


def format_settings(settings: Settings) -> str:
    """`key=value` pairs joined by `;`. A value of None leaves its key out."""
    pairs = []
    for key, value in settings.items():
        if value is None:
            continue
        text = str(value)
        if not re.fullmatch(_KEY, key):
            raise InputError(f"{key!r} cannot be the name of a CGate setting")
        # Quotes protect a semicolon, but CGate has no way to protect a quote.
        if '"' in text or not text.isprintable():
            raise InputError(f"The value of the setting {key} holds a double quote or a control character")
        pairs.append(f'{key}="{text}"' if ";" in text else f"{key}={text}")
    return ";".join(pairs)


def parse_settings(text: str) -> dict[str, str]:
    """The pairs of a settings string. Errors quote no value, since any may be a password."""
    settings: dict[str, str] = {}
    position = 0
    while position < len(text):
        if not (match := _PAIR.match(text, position)):
            raise InputError(f"Setting number {len(settings) + 1} is not of the form key=value")
        if match[1] in settings:
            raise InputError(f"The setting {match[1]} is given twice")
        settings[match[1]] = match[3] if match[2] is None else match[2]
        position = match.end()
    return settings


@dataclass(frozen=True)
class Url:
    """A CGate address of the form `kind://target;key=value`, whose pairs are in `settings`.

    It prints with its secrets hidden. Raises InputError for a `target` or a setting that could add another
    setting.
    """

    kind: str
    target: str = ""
    settings: Settings = field(default_factory=dict)

    def __post_init__(self) -> None:
        head = _URL.fullmatch(f"{self.kind}://{self.target}")
        if not head or head[3] is not None:
            raise InputError("A CGate address may hold only letters, digits and _ . : - before its settings")
        format_settings(self.settings)

    @classmethod
    def parse(cls, text: "str | Url") -> "Url":
        """Returns the address that `text` spells, or `text` if it is a Url.

        Raises InputError if malformed.
        """
        if isinstance(text, Url):
            return text
        if not (match := _URL.fullmatch(text.strip())):
            raise InputError("A CGate address looks like p2tcp://127.0.0.1:4001;app_name=NAME")
        return cls(match[1], match[2], parse_settings(match[3] or ""))

    def with_defaults(self, **settings: object) -> "Url":
        """Returns a copy that also has those of `settings` which this address lacks."""
        missing = {key: value for key, value in settings.items() if self.settings.get(key) is None}
        return replace(self, settings={**self.settings, **missing})

    def reveal(self) -> str:
        """Returns the text that CGate gets, with the secrets in it."""
        return self._format(self.settings)

    def __str__(self) -> str:
        hidden = {key: "***" for key, value in self.settings.items() if value and is_secret(key, value)}
        return self._format({**self.settings, **hidden})

    def __repr__(self) -> str:
        return f"Url({str(self)!r})"

    def _format(self, settings: Settings) -> str:
        return ";".join(filter(None, (f"{self.kind}://{self.target}", format_settings(settings))))
