"""The kinds of change that a version of SPECTRA makes to a table.

`streams`, `tables` and `fields` are names with spaces between them, and `*` stands for all streams or tables.
A stream goes by its name without `FORTS_` and `_REPL`.
"""

from dataclasses import dataclass

# Each field's type by its name, in the table's order.
Fields = dict[str, str]


@dataclass(frozen=True)
class _Edit:
    streams: str
    tables: str

    def touches(self, stream: str, table: str) -> bool:
        short = stream.removeprefix("FORTS_").removesuffix("_REPL")
        return bool({short, "*"} & set(self.streams.split()) and {table, "*"} & set(self.tables.split()))


@dataclass(frozen=True)
class Add(_Edit):
    """An edit that adds `fields` to a table.

    `after` is the field that they follow, `*` if they are last, or None if their place is unknown.
    """

    fields: str
    type: str
    after: str | None = None

    def apply(self, old: Fields) -> Fields:
        new = {name: self.type for name in self.fields.split() if name not in old}
        return _inserted(old, new, self.after) if self.after in old else old | new


@dataclass(frozen=True)
class Remove(_Edit):
    fields: str

    def apply(self, old: Fields) -> Fields:
        return {name: kind for name, kind in old.items() if name not in self.fields.split()}


@dataclass(frozen=True)
class MoveFields(_Edit):
    fields: str
    after: str

    def apply(self, old: Fields) -> Fields:
        moved = {name: old[name] for name in self.fields.split()}
        return _inserted({name: kind for name, kind in old.items() if name not in moved}, moved, self.after)


@dataclass(frozen=True)
class Retype(_Edit):
    fields: str
    type: str

    def apply(self, old: Fields) -> Fields:
        return old | dict.fromkeys(self.fields.split(), self.type)


@dataclass(frozen=True)
class DropTable(_Edit):
    def apply(self, old: Fields) -> Fields:
        return {}


Edit = Add | Remove | MoveFields | Retype | DropTable


def _inserted(old: Fields, new: Fields, after: str) -> Fields:
    items, place = list(old.items()), list(old).index(after) + 1
    return dict([*items[:place], *new.items(), *items[place:]])
