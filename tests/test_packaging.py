import ast
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from plaza2 import formats
from plaza2.operations.examples import EXAMPLES
from tests.mirror import environment, plaza2
from tests.platforms import EVERYTHING, WINDOWS, posix_only, require_program

ROOT = Path(__file__).parents[1]
VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]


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
def test_each_form_installs_outside_the_checkout_and_runs_the_demo(
    form, compiles, tmp_path, monkeypatch, request
):
    """The dependencies are this environment's, so that no network is needed."""
    pytest.importorskip("hatchling")
    pytest.importorskip("pip")
    monkeypatch.setenv("PLAZA2_NATIVE", "1")
    if compiles:
        require_program("cc")
        request.getfixturevalue("core")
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
        assert ("Tag: cp311-abi3-" if compiles else "Tag: py3-none-any") in wheel.read_text()
        assert len([*site.glob("plaza2/native/_core_*.abi3.so")]) == compiles
        expected = "(with the C core)" if compiles else "(Python only, since the C core is not built)"
        assert f"version {VERSION} {expected}" in call(program, "--version", cwd=tmp_path, **env)
    if form in ("wheel", "git"):
        assert "all equal" in call(program, "demo", cwd=tmp_path, **env)
        for name in EXAMPLES:
            call(program, "init", "--example", name, cwd=tmp_path, **env)
            assert (tmp_path / name).read_bytes() == (ROOT / "examples" / name).read_bytes()


@posix_only("the variable CC")
@pytest.mark.parametrize(
    ("choice", "variables", "complaint"),
    [
        ("required", {"CC": "false"}, "It needs a C compiler"),
        ("yes", {}, "auto, required or never"),
        ("never", {}, None),
    ],
)
def test_a_variable_demands_the_core_or_leaves_it_out(choice, variables, complaint, tmp_path):
    pytest.importorskip("hatchling")
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    env = environment(PLAZA2_BUILD_CORE=choice, **variables)
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    built = [path.name for path in tmp_path.iterdir()]
    if complaint:
        assert (done.returncode, built, complaint in done.stderr) == (1, [], True), done.stderr
    else:
        assert built == [f"plaza2-{VERSION}-py3-none-any.whl"], done.stderr


def test_an_editable_install_builds_the_core_in_place(core, tmp_path):
    pytest.importorskip("hatchling")
    pytest.importorskip("editables")
    require_program("cc")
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


def test_the_version_names_the_formats():
    line = plaza2("--version").stdout.splitlines()[1]
    assert line.startswith(
        f"Formats: database {formats.DATABASE} (reads 1 to {formats.DATABASE}), recording 1,"
    )
    assert len(formats.written()) == len([name for name in vars(formats) if name.isupper()])


@posix_only("a run in which nothing may skip")
@pytest.mark.parametrize(("variable", "code"), [("CI", 0), (EVERYTHING, 1)])
def test_a_missing_program_skips_with_a_remedy_unless_everything_must_run(variable, code, tmp_path):
    test = "tests/operations/test_metrics.py::test_the_alert_rules_pass_their_tests"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test]
    env = environment(PATH=str(tmp_path), **{variable: "1"})
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == code, done.stdout + done.stderr
    assert "promtool. On Debian: apt-get install prometheus" in done.stdout


def test_the_fixture_for_users_tests_starts_a_simulator(plaza2_sim):
    assert plaza2_sim.rows("FORTS_TRADE_REPL", "user_deal")
