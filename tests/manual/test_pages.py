"""The manual runs as it is printed.

Each page under docs/ and each README is followed from top to bottom, in an empty folder with a link to
examples/. `pytest tests/manual -k closing-the-day` follows one page.

Blocks
    ```console   Lines that begin with `$ ` run in bash, and must exit 0 unless `$ echo $?` follows. `export`
                 and `cd` last for the page. A command may go on after a backslash, or have a here-document.
    ```python    A page's blocks run in one interpreter. A ```text block that comes next is the output.
    ```sql       Runs on PLAZA2_DB, else on plaza2.toml's `db`, else on plaza2.db. A ```text block that comes
                 next is the result.
    ```toml title="plaza2.toml"   A block of any language that has a title is saved as that file.
    Other blocks, such as ```sh, are left alone.

Output
    Each line that is shown must be like some line that was printed, on stdout or stderr. Numbers, times,
    absolute paths, spaces and the rules of tables may differ. `...` stands for any text.

Commands that run on
    `plaza2 sim` and `plaza2 sync` (without --end-day, --cause or --until-online), and whatever ends in `&`,
    run in the background to the end of the page. The page goes on when they have printed what it shows. If
    the last line shown under any command is `^C`, the command is interrupted when it has printed the rest.

Ports
    The page starts its own simulator. Ports 4001, 4002, 9464 and 9465 are replaced with free ones, and
    PLAZA2_CONNECT is set to match. Python must spell out p2tcp://127.0.0.1:4001, or use a `Simulator`.

Markers, each on a line of its own, before the block
    <!-- not run: REASON -->   It cannot run here. Its `plaza2` commands are still checked against the parser.
    <!-- exit: 3 -->           The exit code of its last command.
    <!-- background -->        Its last command runs on.
    <!-- retry -->             Each command is repeated until it gives what is shown, as a reader would wait.
    <!-- varies -->            Only the first line of each output is compared.

Markers that stand alone
    <!-- setup: COMMAND -->    Runs a command that the page takes for granted, such as `plaza2 sim`.
    <!-- stop: plaza2 sync --> Presses Ctrl-C in the oldest running command that begins so.
    <!-- needs: curl -->       Skips the rest of the page if the program is missing. .ci/run fails instead.
    <!-- postgres -->          Starts PostgreSQL, sets PGHOST, PGPORT and PGUSER, and puts psql on the PATH.

A Russian page with the same blocks and markers as its English twin is proven by that, and is not run again.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import pytest

import plaza2
from plaza2.cli.main import main
from tests.manual.page import PAGES, ROOT, blocks_of, commands_of, missing_lines, name_of, twin_of
from tests.manual.reader import Reader
from tests.mirror import environment
from tests.platforms import posix_only

needs_a_shell = posix_only("bash and fork")


def blocks(page):
    return blocks_of(page.read_text("utf-8"))


def needs_a_run(page):
    twin = twin_of(page)
    return any("not run" not in block.markers for block in blocks(page)) and not (
        twin and blocks(twin) == blocks(page)
    )


@pytest.fixture(scope="session")
def programs():
    """A folder with a `plaza2` that starts quickly."""
    launcher = Path(__file__).with_name("launcher.py")
    with tempfile.TemporaryDirectory(prefix="plaza2-manual-") as folder:
        address, program = f"{folder}/socket", Path(folder, "plaza2")
        ask = shlex.join([sys.executable, "-IS", str(launcher), "ask", address])
        program.write_text(f'#!/bin/sh\nexec {ask} "$@"\n')
        program.chmod(0o755)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(
            [sys.executable, launcher, "serve", address], env=environment(), **pipes
        ) as server:
            assert server.stdout.readline() == b"ready\n"
            yield folder


def follow(text, folder, programs):
    with Reader(folder, programs) as reader:
        for block in blocks_of(text):
            try:
                reader.follow(block)
            except AssertionError as error:
                raise AssertionError(f"Line {block.line}: {error}") from None
        reader.check_running()


@needs_a_shell
@pytest.mark.timeout(300)
@pytest.mark.parametrize("page", [*filter(needs_a_run, PAGES)], ids=name_of)
def test_a_page_can_be_followed_from_top_to_bottom(page, tmp_path, programs):
    follow(page.read_text("utf-8"), tmp_path, programs)


@needs_a_shell
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("```console\n$ plaza2 status\n```", "exited with 1, not 0"),
        ("<!-- exit: 2 -->\n```console\n$ plaza2 --version\n```", "exited with 0, not 2"),
        ("```console\n$ export A=one\n$ echo $A\ntwo\n```", "The page shows\ntwo"),
        ("```console\n$ plaza2 sim --no-such\nCtrl-C stops it.\n```", "No such option"),
        ("```python\nx = 'one'\n```\n```python\nprint(x)\n```\n```text\ntwo\n```", "not in\none"),
        ("```python\n1 / 0\n```", "ZeroDivisionError"),
        ("```sql\nSELECT 'one' AS a;\n```\n```text\na\ntwo\n```", "The page shows\ntwo"),
    ],
)
def test_a_wrong_page_fails(text, cause, tmp_path, programs):
    with pytest.raises(AssertionError, match=cause):
        follow(text, tmp_path, programs)


def test_numbers_and_paths_may_differ_but_words_may_not():
    printed = "12 rows,  -0.5 at 2026-09-14T10:00:01 in /tmp/a/b.db"
    assert not missing_lines("1,300 rows, 7 at 2027-01-01T09:00:00 in /srv/x.db\n...\n3 rows...", printed)
    assert missing_lines("12 deals...", printed)


def check_against_the_parser(line):
    lexer = shlex.shlex(line.replace("\\\n", " "), posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    command = None
    for word in lexer:
        if command is None or word[:1] in tuple("|&;<>()"):
            command = main if word.rpartition("/")[2] == "plaza2" and not line.startswith("#") else None
        elif re.match(r"--?[a-z]", word):
            known = {"-h", "--help"}.union(*(p.opts + p.secondary_opts for p in command.params))
            assert word.partition("=")[0] in known, f"`{line}`: there is no {word}"
        elif isinstance(command, click.Group):
            assert word in command.commands, f"`{line}`: there is no command {word}"
            command = command.commands[word]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_commands_that_are_not_run_have_real_names_and_flags(page):
    for block in blocks(page):
        if block.kind == "console" and "not run" in block.markers:
            for command, _ in commands_of(block):
                for found in re.finditer(
                    r"(?:^|bin/|[|&;(] ?|\b[A-Z_\d]+=\S+ )(plaza2 .*)", command, re.DOTALL
                ):
                    check_against_the_parser(found[1])


@pytest.mark.parametrize("line", ["plaza2 synk", "plaza2 order add --prise 1", "plaza2 status && plaza2 x"])
def test_a_wrong_name_or_flag_is_found(line):
    with pytest.raises(AssertionError, match="there is no"):
        check_against_the_parser(line)


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("back_office_sync", "FORTS_TRADE_REPL: "),
        ("order_entry", "cancelled 3"),
        ("late_join", "holds"),
        ("quoting", "Stopped with 0 orders left"),
    ],
)
def test_an_example_runs(name, shown, tmp_path):
    command = [sys.executable, ROOT / "examples" / f"{name}.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert shown in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_named_tests_exist(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    for name in re.findall(r"`(test_\w+)`", page.read_text("utf-8")):
        assert any(f"def {name}(" in path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py")), (
            name
        )


def test_every_public_name_can_be_imported():
    assert all(getattr(plaza2, name).__name__ == name for name in plaza2.__all__)
