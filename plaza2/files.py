"""The one place that turns a file, as a person saved it, into text."""

import codecs
import os
import re

from plaza2.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
# Three Russian letters in UTF-8. Read as Windows-1251 they spell no word.
_RUSSIAN_UTF8 = re.compile(rb"(?:[\xd0\xd1][\x80-\xbf]){3}")


def read_text(path: str | os.PathLike[str], *, limit: int, what: str) -> str:
    """The text of a file of at most `limit` bytes, with LF line ends.

    `what` names the kind of file in messages, as in "scheme file".
    """
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        problem = "it does not exist. Check the path"
    except OSError as error:
        # Windows reports a folder as a denied permission.
        problem = "it is a folder. Name a file" if os.path.isdir(path) else str(error.strerror)
    except ValueError:
        problem = "that is not a file name"
    else:
        try:
            if len(data) > limit:
                raise InputError(f"it is larger than the limit of {limit:,} bytes")
            return _decode(data).replace("\r\n", "\n").replace("\r", "\n")
        except InputError as error:
            problem = str(error)
    raise InputError(f"Cannot read the {what} {os.fspath(path)}: {problem}.")


def _decode(data: bytes) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data and not marked:
            text = "\0"
        else:
            line = data[: error.start].decode(encoding).count("\n") + 1
            raise InputError(f"line {line} is not valid {encoding}. Save it as UTF-8") from None
    # Some tools add a second mark, and DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    # Nearly any bytes decode in a guessed encoding, so there any control character gives them away.
    guessed = not marked and encoding != "UTF-8"
    if "\0" in text or (guessed and _CONTROL.search(text)):
        raise InputError("it is not a text file. Save it as plain text in UTF-8")
    return text


def _unmarked_encoding(data: bytes) -> str:
    if b"\0" in data:
        # In UTF-16 the high byte of a Latin letter is 0, and that of a Russian one is 4.
        for encoding, high in (("UTF-16-LE", data[1::2]), ("UTF-16-BE", data[::2])):
            if 4 * (high.count(0) + high.count(4)) > 3 * len(high):
                return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        # Damaged UTF-8 is refused: as Windows-1251 it would be garbled without a word of warning.
        return "UTF-8" if _RUSSIAN_UTF8.search(data) else "Windows-1251"
    return "UTF-8"
