"""A mkdocs hook that fills the reference from the code.

A line `<!-- reference: settings -->` or `<!-- reference: metrics -->` becomes that list, and
`<!-- reference: commands -->` becomes the help of every command. With the names of modules or packages, as in
`<!-- reference: plaza2.trading -->`, it becomes the public names that are defined there.
"""

import html
import inspect
import logging
import re
from collections import defaultdict
from types import SimpleNamespace

from plaza2.cli.options import Setting
from plaza2.operations.metrics import _Streams
from plaza2.operations.settings import SETTINGS
from tools.docs.public_names import commands, public_names

log = logging.getLogger("mkdocs.hooks.reference")

MARK = re.compile(r"^<!-- reference: (.+) -->$", re.MULTILINE)
# What a page says, where its source is read, in place of the generated part.
_SOURCE_NOTE = re.compile(r"^> .*`make docs`.*\n(?:> .*\n)*", re.MULTILINE)
_TYPES = {
    str: "Text",
    list: "Text, or a list of texts",
    bool: "`true` or `false`",
    int: "A whole number",
    float: "A number",
}


def on_page_markdown(markdown, page, **_):
    page.meta["public_names"] = [name for subject in MARK.findall(markdown) for name in defined_in(subject)]
    return filled(markdown)


def on_page_content(content, page, **_):
    """Fail a strict build if mkdocstrings has left out a public name, or shown one that is not public."""
    public = {item.path for name in page.meta["public_names"] for item in (name, *name.members)}
    shown = set(re.findall(r'<h\d id="(plaza2\.[\w.]+)"', content))
    for path in sorted(public ^ shown):
        log.warning("%s: %s is %s", page.file.src_uri, path, "missing" if path in public else "not public")


def filled(markdown):
    """The page with its generated parts in place."""
    if not MARK.search(markdown):
        return markdown
    return MARK.sub(lambda mark: "\n".join(_lines(mark[1])), _SOURCE_NOTE.sub("", markdown))


def defined_in(subject):
    """In the order in which `subject` names their modules or packages."""
    found = {
        name.path: name
        for module in subject.split()
        for name in public_names()
        if f"{inspect.unwrap(name.value).__module__}.".startswith(f"{module}.")
    }
    return list(found.values())


def _lines(subject):
    lists = {"commands": _commands, "settings": _settings, "metrics": _metrics}
    return lists[subject]() if subject in lists else _api(defined_in(subject))


def _api(names):
    for name in names:
        yield f"::: {name.path}"
        yield "    options:"
        members = ", ".join(member.name for member in name.members)
        yield f"      members: [{members}]"
        yield f"      inherited_members: [{members}]"
        yield ""
        if name.is_enum:
            yield "| Name | Value |\n|---|---|"
            yield from (f"| `{key}` | `{item.value!r}` |" for key, item in name.value.__members__.items())
            yield ""


def _commands():
    for path, _ in commands():
        if path.count(" ") == 1:
            yield "::: mkdocs-click"
            yield "    :module: tools.docs.top_commands"
            yield f"    :command: {path.split()[1]}"
            yield f"    :prog_name: {path}"
            yield "    :depth: 1"
            yield ""


def _settings():
    users = defaultdict(lambda: defaultdict(list))
    options = {}
    for path, command in commands():
        for option in command.params:
            if isinstance(option, Setting):
                users[option.key][option.help].append(path)
                options.setdefault(option.key, option)
    everything = users["log_level"][options["log_level"].help]
    for key, kind in SETTINGS.items():
        option = options[key]
        choices = " or ".join(f"`{choice}`" for choice in getattr(option.type, "choices", ()))
        yield f"## `{key}`\n"
        for meaning, paths in users[key].items():
            meaning, _, default = meaning.removesuffix("]").partition("[default: ")
            links = ", ".join(f"[{path[7:]}](commands.md#{path.replace(' ', '-')})" for path in paths)
            yield f"{html.escape(meaning.strip(), quote=False)} It applies to "
            yield f"{'every command' if paths == everything else links}.\n"
        if isinstance(option.default, str | int | float) and not option.is_flag:
            default = option.default
        yield "| Flag | Variable | In the file | Default |\n|---|---|---|---|"
        shown = f"`{default}`" if default != "" else "Off" if option.is_flag else "Not set"
        yield f"| `{option.opts[0]}` | `{option.envvar}` | {choices or _TYPES[kind]} | {shown} |\n"


def _metrics():
    yield "| Metric | Type | Meaning |\n|---|---|---|"
    for family in _Streams(SimpleNamespace(progress=[], max_age=0)).collect():
        name = family.name + "_total" * (family.type == "counter")
        yield f"| `{name}` | {family.type} | {family.documentation} |"
