"""Earlier releases, taken from git and run as processes, for tests of what they wrote and promised."""

import io
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.mirror import environment
from tests.platforms import missing, require_program

FIRST, SECOND, THIRD = "b7b589c", "3f296c8", "55e67f9"


class Release:
    """`folder` holds its files. Its processes run in `cwd`, or else there, and import its own plaza2."""

    def __init__(self, folder):
        self.folder = folder

    def python(self, *arguments, cwd=None, env=None):
        """Run Python to its end, such as `python("-c", program)`."""
        return subprocess.run(
            **self._call(arguments, cwd, env), capture_output=True, encoding="utf-8", timeout=90
        )

    def plaza2(self, *arguments, cwd=None, env=None):
        """Run the command to its end."""
        return self.python("-m", "plaza2", *arguments, cwd=cwd, env=env)

    @contextmanager
    def started(self, log, *arguments, cwd=None, env=None):
        """The command as a process, with its output appended to the file `log`."""
        with open(log, "a") as out:
            call = self._call(("-m", "plaza2", *arguments), cwd, env)
            process = subprocess.Popen(**call, stdout=out, stderr=out)
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def _call(self, arguments, cwd, env):
        return {
            "args": [sys.executable, "-P", *map(str, arguments)],
            "cwd": cwd or self.folder,
            "env": environment(**env or {}, PYTHONPATH=str(self.folder)),
            "stdin": subprocess.DEVNULL,
        }


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The first release, whose databases, recordings, journals, settings and programs must go on working."""
    return check_out(FIRST, tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    """The release that brought database format 2."""
    return check_out(SECOND, tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="session")
def third_release(tmp_path_factory):
    """The last one of database format 3."""
    return check_out(THIRD, tmp_path_factory.mktemp("released"))


@pytest.fixture(params=["released", "second_release"])
def each_release(request):
    """Runs the test with each release that users have."""
    return request.getfixturevalue(request.param)


def check_out(commit, folder):
    require_program("git")
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        missing("the earlier releases", "Use a git clone with its whole history: git fetch --unshallow")
    release = Release(folder)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(release.folder)
    found = release.python("-c", "import plaza2; print(plaza2.__file__)")
    assert Path(found.stdout.strip()).is_relative_to(release.folder), found.stderr
    return release
