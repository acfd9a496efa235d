"""Each top-level command as an attribute of a module, which is how mkdocs-click finds one."""

from plaza2.cli.main import main

globals().update(main.commands)
