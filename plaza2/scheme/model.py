"""Schemes, their messages and fields, and the rule that lays fields out."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from plaza2.scheme.types import FieldType, parse_type


@dataclass(frozen=True, slots=True)
class Field:
    """One field of a message.

    `default` is the default's bytes as they stand in a message, if the scheme gives one.
    """

    name: str
    type: FieldType
    offset: int
    default: bytes | None = None

    @property
    def end(self) -> int:
        return self.offset + self.type.size


@dataclass(frozen=True, slots=True)
class Index:
    """An index of a table. The first one is the table's primary key."""

    name: str
    fields: tuple[str, ...]
    unique: bool = False


@dataclass(frozen=True)
class MessageLayout:
    """A table of a stream, a command or a reply."""

    name: str
    fields: tuple[Field, ...]
    size: int
    id: int = 0
    hints: Mapping[str, str] = field(default_factory=dict, compare=False)
    indexes: tuple[Index, ...] = field(default=(), compare=False)
    # The fields to which a scheme file gives the default "". CGate reports them as having none.
    blank_defaults: frozenset[str] = field(default=frozenset(), compare=False)

    @cached_property
    def by_name(self) -> Mapping[str, Field]:
        """The fields by their names in lower case."""
        return {item.name.lower(): item for item in self.fields}

    @cached_property
    def positions(self) -> Mapping[str, int]:
        """The place of each field in `fields`, by its name in lower case."""
        return {item.name.lower(): place for place, item in enumerate(self.fields)}


@dataclass(frozen=True)
class Scheme:
    """Messages in the order that gives each its index."""

    name: str
    messages: tuple[MessageLayout, ...]
    hints: Mapping[str, str] = field(default_factory=dict, compare=False)

    def __iter__(self) -> Iterator[MessageLayout]:
        return iter(self.messages)

    @cached_property
    def by_name(self) -> Mapping[str, MessageLayout]:
        """The messages by their names in lower case."""
        return {message.name.lower(): message for message in self.messages}


def lay_out(
    name: str,
    fields: Iterable[tuple[str, str]],
    *,
    id: int = 0,
    defaults: Mapping[str, bytes] | None = None,
    hints: Mapping[str, str] | None = None,
) -> MessageLayout:
    """A message of (name, type) pairs, placed as in a C structure packed to 4."""
    placed = []
    end, widest = 0, 1
    for field_name, type_name in fields:
        kind = parse_type(type_name)
        placed.append(
            Field(field_name, kind, _round_up(end, kind.alignment), (defaults or {}).get(field_name))
        )
        end, widest = placed[-1].end, max(widest, kind.alignment)
    return MessageLayout(name, tuple(placed), _round_up(end, widest), id, hints or {})


def _round_up(size: int, alignment: int) -> int:
    return -(-size // alignment) * alignment
