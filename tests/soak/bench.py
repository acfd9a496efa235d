"""What a run is given: a folder, the C relay and a PostgreSQL server, each made when asked for."""

import tempfile
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

from tests.platforms import require_program
from tests.postgres import Postgres
from tests.relay.build import build_relay


class Bench(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = Path(folder)

    def new_folder(self):
        return Path(tempfile.mkdtemp(dir=self._folder))

    @cached_property
    def relay(self):
        """A value for `--lib`: the library with CGate's exact ABI."""
        require_program("cc")
        return str(build_relay(self.new_folder()))

    @cached_property
    def postgres(self):
        """A run may stop it, and must leave it running."""
        return self.enter_context(Postgres(fsync=False))
