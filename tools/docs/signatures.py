"""A griffe extension that shows classes and functions as their users see them."""

import importlib

import griffe


class AsUsersSeeThem(griffe.Extension):
    def on_function(self, *, func, **_):
        """Hide the parameters that begin with an underscore, and show a default's value, not its name."""
        func.parameters = griffe.Parameters(*(item for item in func.parameters if item.name[0] != "_"))
        for item in func.parameters:
            if isinstance(item.default, griffe.ExprName):
                value = getattr(importlib.import_module(func.module.path), item.default.name, None)
                item.default = repr(value) if isinstance(value, str | int | float | tuple) else item.default
            elif str(item.default).startswith("(lambda"):
                item.default = "..."

    def on_class(self, *, cls, **_):
        """An override with no docstring has its base's, as it does in `help`."""
        for name, member in cls.members.items():
            if not member.is_alias and member.docstring is None and name != "__init__":
                inherited = (base.members[name].docstring for base in cls.mro() if name in base.members)
                member.docstring = next(filter(None, inherited), None)
