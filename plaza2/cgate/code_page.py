"""Text as CGate reads it: in the ANSI code page on Windows, and as file names are encoded elsewhere."""

import os
import sys

from plaza2.cgate.settings import Settings, Url, format_settings
from plaza2.errors import InputError

# When strict, mbcs refuses a character instead of putting a look-alike in its place.
ENCODING = "mbcs" if sys.platform == "win32" else sys.getfilesystemencoding()


def encode_settings(settings: Settings) -> bytes:
    """Raises InputError, which names the setting but not its value, if CGate could not read it."""
    text = format_settings(settings)
    for key, value in settings.items():
        if not _fits(str(value)):
            raise InputError(f"The value of the setting {key} {_unreadable()} Use Latin letters in it.")
    return text.encode(ENCODING)


def encode_url(url: Url) -> bytes:
    encode_settings(url.settings)
    return url.reveal().encode(ENCODING)


def readable_path(path: str | os.PathLike[str], what: str) -> str:
    """A name by which CGate can open this existing file. It ignores one that it cannot open."""
    name = os.fspath(path)
    if _fits(name):
        return name
    if (short := _short_path(name)) and _fits(short):
        return short
    raise InputError(
        f"The path of {what}, {name}, {_unreadable()} Put it where the whole path is in Latin letters."
    )


def _fits(text: str) -> bool:
    try:
        text.encode(ENCODING)
    except UnicodeEncodeError:
        return False
    return True


def _unreadable() -> str:
    name = "the system's ANSI code page" if ENCODING == "mbcs" else ENCODING
    return f"has a character that CGate cannot read, because it reads text in {name}."


def _short_path(name: str) -> str | None:
    """The 8.3 form of a path. A Windows volume may be set to keep none."""
    if sys.platform == "win32":
        import ctypes

        short = ctypes.create_unicode_buffer(1 << 15)
        if ctypes.windll.kernel32.GetShortPathNameW(os.path.abspath(name), short, len(short)):
            return short.value
    return None
