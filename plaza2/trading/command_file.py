"""Reading commands from a CSV file, as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from itertools import islice

from plaza2.errors import InputError
from plaza2.files import read_text
from plaza2.scheme.model import MessageLayout
from plaza2.trading.command import Command
from plaza2.trading.orders import Drafts
from plaza2.trading.parsing import field_values

MAX_BYTES = 8 << 20
MAX_ROWS = 100_000
MAX_FAULTS_SHOWN = 5
# The header is looked for among this many first lines, since a title may stand above it.
HEADER_LINES = 20


def read_commands(
    path: str, message: MessageLayout, drafts: Drafts, common: Mapping[str, str]
) -> dict[int, Command]:
    """A checked command for each row, by its line number. `common` has the fields that a row leaves out.

    Raises InputError, naming the first lines at fault, unless every row is good.
    """
    commands, faults = {}, []
    for line, cells in _read_cells(path, message.by_name):
        try:
            commands[line] = drafts.send(message.name, **field_values(message, dict(common) | cells))
        except InputError as error:
            faults.append(f"line {line}: {error}.")
            if len(faults) == MAX_FAULTS_SHOWN:
                break
    if faults:
        raise InputError(f"Nothing was sent. {path}, {' '.join(faults)}")
    return commands


def _read_cells(path: str, known: Collection[str]) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number, and its cells that are not empty by their column's name in `known`."""
    text = read_text(path, limit=MAX_BYTES, what="CSV file")
    separator, header_line, header = _find_header(path, text, known)
    rows = []
    for line, cells in _rows(path, text, separator):
        if line <= header_line or not any(cells):
            continue
        if any(cell and not name for cell, name in zip(cells, header + [""] * len(cells), strict=False)):
            hint = " Is there a decimal comma outside quotes?" if separator == "," else ""
            raise InputError(f"{path}, line {line}: a value stands under no column's name.{hint}")
        if any(header[len(cells) :]):
            raise InputError(
                f"{path}, line {line}: it has {len(cells)} cells, and the header has {len(header)}"
            )
        rows.append((line, {name: cell for name, cell in zip(header, cells, strict=False) if cell}))
        if len(rows) > MAX_ROWS:
            raise InputError(f"{path} has more than {MAX_ROWS:,} rows. Split it.")
    if not rows:
        raise InputError(f"{path} has no rows under its header")
    return rows


def _find_header(path: str, text: str, known: Collection[str]) -> tuple[str, int, list[str]]:
    """The row and separator that name the most fields."""
    candidates = []
    for line, content in enumerate(islice(io.StringIO(text), HEADER_LINES), 1):
        for separator in ";,\t|":
            cells = (cell.strip().strip('"').strip() for cell in content[:10_000].split(separator))
            names = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]
            candidates.append((sum(name in known for name in names), separator, line, names))
    count, separator, line, names = max(candidates, key=lambda item: item[0], default=(0, "", 0, []))
    if not count:
        raise InputError(f"{path} has no header. Its first line must name the fields: {', '.join(known)}")
    for name in filter(None, names):
        if name not in known:
            near = get_close_matches(name[:100], known, 1, 0)[0]
            raise InputError(
                f"{path}, line {line}: the command has no field {name[:100]!r}. Did you mean {near}?"
            )
        if names.count(name) > 1:
            raise InputError(f"{path}, line {line}: there are two columns {name}")
    for above, content in enumerate(islice(io.StringIO(text), line - 1), 1):
        if sum(bool(cell.strip()) for cell in content.split(separator)) == count > 1:
            raise InputError(f"{path}, line {above}: this looks like a row, but it stands above the header")
    return separator, line, names


def _rows(path: str, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            # ="007" is how a spreadsheet is told to keep zeros.
            yield reader.line_num, [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: its quotes do not pair up ({error})") from None
