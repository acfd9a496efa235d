import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.mirror import environment, plaza2
from tests.platforms import WINDOWS, require_program

ROOT = Path(__file__).parents[1]


def call(*arguments, cwd, **env):
    done = subprocess.run(
        list(map(str, arguments)), cwd=cwd, env=environment(**env), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("form", "compiles"),
    [("wheel", True), ("clone", False), ("sdist", True), ("sdist", False), ("git", False)],
)
def test_each_form_installs_outside_the_checkout_and_runs_the_demo(form, compiles, tmp_path, monkeypatch):
    """The dependencies are this environment's, so that no network is needed."""
    pytest.importorskip("hatchling")
    pytest.importorskip("pip")
    monkeypatch.setenv("PLAZA2_NATIVE", "1")
    if compiles:
        require_program("cc")
    else:
        monkeypatch.setenv("CC", "false")
    if form == "clone":
        source = ROOT
    elif form == "git":
        require_program("git")
        copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "__pycache__"))
        identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for step in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
            call("git", *step, cwd=copy)
        source = f"git+{copy.as_uri()}"
    else:
        call(sys.executable, "-m", "hatchling", "build", "-t", form, "-d", tmp_path / "dist", cwd=ROOT)
        [source] = (tmp_path / "dist").iterdir()
    site = tmp_path / "site"
    options = "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--target", site
    call(sys.executable, "-m", "pip", "install", *options, source, cwd=tmp_path)
    assert all((site / "plaza2" / name).exists() for name in ("py.typed", "trading/codes.tsv"))
    env = {"PYTHONPATH": str(site), "TMPDIR": str(tmp_path)}
    where = "from plaza2.scheme.catalogue import folder; print(folder())"
    assert call(sys.executable, "-c", where, cwd=tmp_path, **env).startswith(str(site))
    program = shutil.which("plaza2", path=site / "bin")
    if not WINDOWS:
        [wheel] = site.glob("plaza2-*.dist-info/WHEEL")
        assert ("py3-none-any" not in wheel.read_text()) == compiles
        expected = "(with the C core)" if compiles else "(Python only, since the C core is not built)"
        assert expected in call(program, "--version", cwd=tmp_path, **env)
    if form in ("wheel", "git"):
        assert "all equal" in call(program, "demo", cwd=tmp_path, **env)


def test_an_editable_install_builds_the_core_in_place(core, tmp_path):
    pytest.importorskip("hatchling")
    pytest.importorskip("editables")
    ignored = shutil.ignore_patterns(".*", "__pycache__", "_core_*", "tests")
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=ignored)
    call(sys.executable, "-c", "import hatchling.build as b; b.build_editable('dist')", cwd=copy)
    assert [path.name for path in copy.glob("plaza2/native/_core_*")] == [Path(core.__file__).name]


def test_help_imports_no_heavy_library(tmp_path):
    code = (
        "import sys, plaza2.cli.main as cli; cli.main(['--help'], standalone_mode=False);"
        "print(*{name.partition('.')[0] for name in sys.modules})"
    )
    heavy = {"numpy", "sqlalchemy", "psycopg", "rich", "cffi", "alembic", "asyncio", "prometheus_client"}
    assert not heavy & set(call(sys.executable, "-c", code, cwd=tmp_path).split())


def test_nothing_posix_only_is_imported_on_windows():
    posix = {"fcntl", "pwd", "grp", "termios", "tty", "pty", "resource", "syslog", "readline", "curses"}
    for path in (ROOT / "plaza2").rglob("*.py"):
        tree = ast.parse(path.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.If) and ast.unparse(node.test) == "sys.platform == 'win32'":
                node.orelse = []
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not posix & {getattr(node, "module", None), *(alias.name for alias in node.names)}, (
                    path
                )


def test_the_version_and_completion_are_printed():
    assert plaza2("--version").stdout.startswith("plaza2, version 0.")
    assert "_PLAZA2_COMPLETE" in plaza2("completion", "bash").stdout


def test_the_fixture_for_users_tests_starts_a_simulator(plaza2_sim):
    assert plaza2_sim.rows("FORTS_TRADE_REPL", "user_deal")
