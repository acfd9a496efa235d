"""Print what programs may rely on, a fact to a line: public names, their signatures, commands and flags.

After adding to it on purpose: python tools/public_surface.py > tests/data/public-surface.txt
"""

import dataclasses
import enum
import importlib
import importlib.util
import inspect
import re

import click

from plaza2.cli.main import main

PACKAGES = ("plaza2", "plaza2.cgate", "plaza2.feeds", "plaza2.sim", "plaza2.operations")
MODULES = ("plaza2.scheme.enums", "plaza2.cgate.events")
FUNCTIONS = (
    "plaza2.scheme.catalogue.folder",
    "plaza2.scheme.ini.read_schemes",
    "plaza2.sim.fixtures.plaza2_sim",
)
# These have no underscore because plaza2's other packages call them. Users are not promised them.
INTERNAL = re.compile(
    r"\.(is_cancelled_by|ExpectedOrder\.(fits|of|other_orders)|Simba\.(kinds|versions)|Fast\.by_id)\b|"
    r"\.(advance|tend|drop|members|put_entries|clear_entries|trim|fills_of|calls|count_gathered|children|pointer"
    r"|observers|fill_observers|log_complete_to|log_reaches|(?<=Account\.)rejections"
    r"|drained_at|tracker|batch_observers|has_ended|(?<=Account\.)open_orders|foresee|forget_foreseen|position_of|listing"
    r"|is_on|partitions_of|tally|channel_books|sorter|(?<=Feed\.)(reader|state)|sent_ns|resolved|packets_of|messages_of"
    r"|narrows_messages|decode_usual|decode_batch|wanted_in|interpreter|subject"
    r"|cut_off|named_routers|wanted_of|batches|raw_batch|shapes|time_of|transaction_time|ends_transaction|last_valid|price_scale)\b"
)


def of_callable(path, function):
    yield path
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    parameters = [item for item in parameters if item.name != "self" and not item.name.startswith("_")]
    for place, item in enumerate(parameters):
        if item.kind in (item.POSITIONAL_ONLY, item.POSITIONAL_OR_KEYWORD):
            yield f"{path} takes {item.name} in place {place}"
        else:
            yield f"{path} takes {'any keywords' if item.kind is item.VAR_KEYWORD else item.name}"
    plain = (item for item in parameters if item.kind not in (item.VAR_KEYWORD, item.VAR_POSITIONAL))
    yield from (f"{path} needs {item.name}" for item in plain if item.default is item.empty)


def of_class(path, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{path}.{name} = {member.value!r}" for name, member in kind.__members__.items())
        return
    yield from of_callable(path, kind)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("plaza2")]
    if issubclass(kind, BaseException):
        yield from (f"{path} is a {base.__name__}" for base in kind.__mro__[1:-3])
    if dataclasses.is_dataclass(kind):
        yield from (f"{path}.{item.name}" for item in dataclasses.fields(kind) if item.name[0] != "_")
    for base in ours:
        for name, member in vars(base).items():
            if not name.startswith("_") or name in ("__enter__", "__aenter__", "__await__", "__getitem__"):
                member = getattr(kind, name, member)
                yield from of_callable(f"{path}.{name}", member) if callable(member) else [f"{path}.{name}"]
        if inspect.isfunction(start := vars(base).get("__init__")) and not dataclasses.is_dataclass(base):
            assigned = re.findall(r"self\.([a-z]\w*)(?=[\w., ]*(?::.*)? = )", inspect.getsource(start))
            yield from (f"{path}.{name}" for name in assigned)


def of_value(path, value):
    if inspect.isclass(value):
        return of_class(path, value)
    return of_callable(path, value) if inspect.isfunction(value) else [path]


def of_command(path, command):
    yield path
    for name, child in getattr(command, "commands", {}).items():
        yield from of_command(f"{path} {name}", child)
    arguments = [item for item in command.params if isinstance(item, click.Argument)]
    for item in command.params:
        names = (
            [f"argument {arguments.index(item)}"] if item in arguments else item.opts + item.secondary_opts
        )
        yield from (f"{path} {name}" for name in names)
        yield from [f"{path} {names[0]} reads {item.envvar}"] * bool(item.envvar)
        yield from [f"{path} needs {names[0]}"] * item.required


def facts():
    for name in filter(importlib.util.find_spec, PACKAGES):
        package = importlib.import_module(name)
        for member in package.__all__:
            yield from of_value(f"{name}.{member}", getattr(package, member))
    for name in MODULES:
        for member, value in vars(importlib.import_module(name)).items():
            if inspect.isclass(value) and value.__module__ == name and not member.startswith("_"):
                yield from of_class(f"{name}.{member}", value)
    for path in FUNCTIONS:
        module, _, name = path.rpartition(".")
        yield from of_value(path, getattr(importlib.import_module(module), name))
    yield from of_command("$ plaza2", main)


if __name__ == "__main__":
    print(*sorted({fact for fact in facts() if not INTERNAL.search(fact)}), sep="\n")
