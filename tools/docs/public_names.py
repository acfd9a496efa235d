"""The names that tools/public_surface.py calls public, with their members and parameters."""

import enum
import inspect
import pkgutil
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property

import click

from tools import public_surface

# A class's own docstring says what `with` and `await` do to it.
_SYNTAX = ("__enter__", "__aenter__", "__await__")
_CODE = (property, cached_property, classmethod, staticmethod)


@dataclass(frozen=True)
class Name:
    """A class, a function, or one of a class's `members`, which are its methods and properties."""

    path: str
    value: object
    parameters: tuple[str, ...]
    attributes: tuple[str, ...] = ()
    members: tuple["Name", ...] = ()

    @property
    def name(self):
        return self.path.rpartition(".")[2]

    @property
    def is_enum(self):
        return isinstance(self.value, enum.EnumType)


@cache
def public_names():
    """The classes and functions, in the order of the alphabet. One with two names has the first."""
    parameters = defaultdict(list)
    for fact in public_surface.facts():
        path, *words = fact.split()
        # An enum is listed only through its members.
        path = path.rpartition(".")[0] if words[:1] == ["="] else path
        if path != "$" and not public_surface.INTERNAL.search(fact):
            parameters[path] += words[1:2] if words[:1] == ["takes"] and words[1] != "any" else []
    modules = set(public_surface.MODULES)
    inside = defaultdict(list)
    for path in sorted(parameters):
        inside[path.rpartition(".")[0]].append(path)
    names = {}
    for path in sorted(parameters):
        if path not in modules and path.rpartition(".")[0] not in parameters.keys() - modules:
            name = _describe(path, inside[path], parameters)
            names.setdefault(name.value, name)
    return list(names.values())


def _describe(path, children, parameters):
    value = pkgutil.resolve_name(path)
    attributes, members = [], []
    for child in children:
        name = child.rpartition(".")[2]
        found = inspect.getattr_static(value, name, None)
        if name in _SYNTAX:
            continue
        if inspect.isfunction(found) or isinstance(found, _CODE):
            members.append(Name(child, getattr(value, name), tuple(parameters[child])))
        else:
            attributes.append(name)
    return Name(path, value, tuple(parameters[path]), tuple(attributes), tuple(members))


def commands(command=public_surface.main, path="plaza2"):
    """Each command and group of commands, as a pair of what is typed and the click object."""
    yield path, command
    for name, child in command.commands.items() if isinstance(command, click.Group) else ():
        yield from commands(child, f"{path} {name}")
