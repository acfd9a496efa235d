"""The reference has every public name, and each one says what it takes."""

import inspect
import re
from pathlib import Path

import click

from plaza2.operations.settings import SETTINGS
from tools.docs.public_names import Name, commands, public_names
from tools.docs.reference import filled

ROOT = Path(__file__).parents[1]


def docstring(value):
    """What we wrote. A class inherits none, and the one that a dataclass or a named tuple makes is none."""
    if not inspect.isclass(value):
        return inspect.getdoc(value) or ""
    text = vars(value).get("__doc__") or ""
    return "" if text.startswith(f"{value.__name__}(") else text


def faults(name):
    text = docstring(name.value)
    if not text:
        yield f"{name.path} has no docstring"
    # What a class shares with a public base is described there.
    bases = getattr(name.value, "__mro__", ())[1:]
    text += "".join(docstring(other.value) for other in public_names() if other.value in bases)
    for word in sorted({*name.parameters, *name.attributes}):
        if not re.search(rf"`[^`\s]*\b{word}\b|^ *\**{word}:", text, re.MULTILINE):
            yield f"{name.path} does not mention `{word}`"
    for member in name.members:
        yield from faults(member)


def page(name):
    return filled((ROOT / "docs" / "reference" / name).read_text("utf-8"))


def test_every_public_name_has_a_docstring_that_mentions_its_parameters_and_attributes():
    assert [fault for name in public_names() for fault in faults(name)] == []


def test_a_missing_docstring_and_a_missing_parameter_are_faults():
    class Order:
        def move(self, price, qty):
            """Give it another `price`, and a qty."""

    move = Name("Order.move", Order.move, ("price", "qty"))
    assert list(faults(Name("Order", Order, (), members=(move,)))) == [
        "Order has no docstring",
        "Order.move does not mention `qty`",
    ]


def test_every_command_and_option_has_help():
    silent = [path for path, command in commands() if not command.help]
    for path, command in commands():
        options = (option for option in command.params if isinstance(option, click.Option))
        silent += [f"{path} {option.opts[0]}" for option in options if not (option.hidden or option.help)]
    assert silent == []


def test_every_public_name_is_in_the_reference_once():
    text = "".join(page(path.name) for path in (ROOT / "docs" / "reference").glob("*.md"))
    shown = re.findall(r"^::: (plaza2\S+)", text, re.MULTILINE)
    assert sorted(shown) == [name.path for name in public_names()]
    assert {"plaza2.Sync", "plaza2.cgate.events.Open", "plaza2.sim.fixtures.plaza2_sim"} <= set(shown)
    assert [path for path in shown if path.startswith("plaza2.OrderState")] == ["plaza2.OrderState"]
    assert "| `SELL` | `2` |" in text
    assert "with_ext_id" in text
    assert "log_reaches" not in text


def test_settings_and_metrics_are_listed_from_the_code():
    settings = page("settings.md")
    assert re.findall(r"^## `(\w+)`", settings, re.MULTILINE) == list(SETTINGS)
    assert "| `--db` | `PLAZA2_DB` | Text | `sqlite:///plaza2.db` |" in settings
    assert "| `plaza2_rows_total` | counter |" in page("metrics.md")
