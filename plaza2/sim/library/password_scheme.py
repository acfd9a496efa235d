"""The real library's check of a password publisher's scheme against its built-in copy."""

import sys

from plaza2.errors import InputError
from plaza2.scheme.ini import read_schemes

_ENCODING = "mbcs" if sys.platform == "win32" else sys.getfilesystemencoding()
_BUILT_IN = {
    421: ["old_pwd", "new_pwd"],
    169: ["Code", "Message"],
    99: ["queue_size", "penalty_remain", "message"],
    100: ["code", "message"],
}


def is_accepted(scheme_url: bytes | None) -> bool:
    """Whether the scheme has these messages, with their fields named in exactly this letter case."""
    try:
        _, source, path, name = (scheme_url or b"").decode(_ENCODING).split("|")
        scheme = read_schemes(path)[name]
    except (ValueError, KeyError, InputError):
        return False
    found = {message.id: [field.name for field in message.fields] for message in scheme}
    return source == "FILE" and found == _BUILT_IN
