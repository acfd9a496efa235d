"""Finding the scheme of ChangePassword. CGate compares it with its own copy, so the vendor's comes first."""

import os
import re
from pathlib import Path

from plaza2.cgate.code_page import readable_path
from plaza2.errors import InputError
from plaza2.scheme import catalogue

_FILE = "change_password_messages.ini"


def password_scheme_url(library_path: str, chosen: str | os.PathLike[str] | None) -> str:
    """The scheme URL of the chosen file, else of the vendor's newest, else of ours."""
    path = Path(chosen or _vendors_file(library_path) or catalogue.folder() / _FILE)
    if not path.is_file() or "|" in str(path):
        raise InputError(f"The password scheme {path} is not a file, or has a | in its path")
    return f"|FILE|{readable_path(path, 'the password scheme')}|change_password_message"


def _vendors_file(library_path: str) -> Path | None:
    if not library_path:
        return None
    home = Path(library_path).parent.parent
    versions = sorted(home.glob("SDK/scheme/SPECTRA*"), key=_version, reverse=True)
    files = (folder / _FILE for folder in (home / "scheme" / "latest", *versions))
    return next((file for file in files if file.is_file()), None)


def _version(folder: Path) -> list[int]:
    """The version may be written with no dot: 99 is 9.9, 812 is 8.12 and 100 is 10.0."""
    parts = re.findall("[0-9]+", folder.name)
    if len(parts) == 1:
        parts = re.findall("^1[0-9]|^[0-9]|[0-9]+", parts[0])
    return [int(part) for part in parts]
