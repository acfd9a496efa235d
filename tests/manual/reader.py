"""A reader who does what a page says, block by block, and checks what comes of it."""

import contextlib
import itertools
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import sqlalchemy

from tests.manual.page import ROOT, commands_of, missing_lines
from tests.mirror import environment
from tests.platforms import require_program
from tests.postgres import Postgres

PATIENCE = 60
_OUTSIDE_PROGRAM = re.compile(r"(?:^|\| *)(curl|promtool|sqlite3) ")
_RUNS_ON = re.compile(r"(\w+=\S+ )*plaza2 (sim|sync)\b(?!.*--(until|end-day|cause|help))|.*[^&]&$", re.DOTALL)


class Reader(contextlib.ExitStack):
    """`programs` is the folder that has `plaza2` in it."""

    def __init__(self, folder, programs):
        super().__init__()
        self.folder, self._notes = folder / "work", folder
        self.folder.mkdir()
        (self.folder / "examples").symlink_to(ROOT / "examples")
        self._ports = {port: _free_port() for port in ("4001", "4002", "9464", "9465")}
        self._variables = environment(
            PATH=os.pathsep.join([str(programs), str(Path(sys.executable).parent), os.environ["PATH"]]),
            MANUAL_PORT=self._ports["4001"],
            PLAZA2_CONNECT=f"p2tcp://127.0.0.1:{self._ports['4001']}",
            PYTHONUNBUFFERED="1",
            no_proxy="*",
        )
        self._numbers = itertools.count()
        self._running = {}
        self._interpreter = None
        self._code = 0

    def follow(self, block):
        if "not run" not in block.markers:
            getattr(self, f"_{block.kind}")(block)

    def _console(self, block):
        commands = list(commands_of(block))
        for place, (command, shown) in enumerate(commands, 1):
            for program in _OUTSIDE_PROGRAM.findall(command):
                require_program(program)
            is_last = place == len(commands)
            if "varies" in block.markers:
                shown = shown.partition("\n")[0] + ("\n^C" if shown.rstrip().endswith("^C") else "")
            if shown.rstrip().endswith("^C"):
                self._interrupt(self._start(command, shown.rstrip().removesuffix("^C")))
            elif _RUNS_ON.match(command) or (is_last and "background" in block.markers):
                if is_last and "exit" in block.markers:
                    self._run(command, shown, int(block.markers["exit"]))
                else:
                    self._start(command.removesuffix("&"), shown)
            else:
                code = int(block.markers.get("exit", 0)) if is_last else 0
                is_shown = not is_last and commands[place][0] == "echo $?"
                _insist(block, self._run, command, shown, None if is_shown else code)

    def _setup(self, block):
        if _RUNS_ON.match(block.text):
            is_sim = block.text.startswith("plaza2 sim")
            self._start(block.text.removesuffix("&"), "Ctrl-C stops it." if is_sim else "")
        else:
            self._run(block.text, "", 0)

    def _stop(self, block):
        found = [process for process, command in self._running.items() if command.startswith(block.text)]
        assert found, f"Nothing that begins with `{block.text}` is running"
        self._interrupt(found[0])

    def _needs(self, block):
        require_program(block.text)

    def _file(self, block):
        (self.folder / block.name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / block.name).write_text(self._with_ports(block.text), "utf-8")

    def _postgres(self, _block):
        server = self.enter_context(Postgres(fsync=False))
        path = f"{server.program('psql').parent}{os.pathsep}{self._variables['PATH']}"
        self._variables.update(PGHOST="127.0.0.1", PGPORT=str(server.port), PGUSER="postgres", PATH=path)

    def _python(self, block):
        if self._interpreter is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._interpreter = self.enter_context(self._spawn("exec plaza2 --blocks", **pipes))
            self.callback(self._kill, self._interpreter)
        request = [self._with_ports(block.text), str(self.folder), self._variables]
        print(json.dumps(request), file=self._interpreter.stdin, flush=True)
        printed = ""
        while (line := self._interpreter.stdout.readline()) != "\0\n":
            assert line, printed
            printed += line
        _compare(block.shown.partition("\n")[0] if "varies" in block.markers else block.shown, printed)

    def _sql(self, block):
        _insist(block, self._query, block)

    def _query(self, block):
        file = self.folder / "plaza2.toml"
        settings = tomllib.loads(file.read_text("utf-8")) if file.exists() else {}
        url = sqlalchemy.make_url(self._variables.get("PLAZA2_DB", settings.get("db", "sqlite:///plaza2.db")))
        if url.get_backend_name() == "sqlite":
            url = url.set(database=str(self.folder / url.database))
        else:
            url = url.set(drivername="postgresql+psycopg", port=int(self._variables["PGPORT"]))
        lines = []
        with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).begin() as connection:
            for statement in filter(str.strip, re.split(r";\s*$", block.text, flags=re.MULTILINE)):
                result = connection.execute(sqlalchemy.text(statement.replace(":", r"\:")))
                if result.returns_rows:
                    lines += [result.keys(), *result]
        printed = "\n".join(" ".join("" if v is None else str(v) for v in line) for line in lines)
        _compare(block.shown.partition("\n")[0] if "varies" in block.markers else block.shown, printed)

    def _run(self, command, shown, code):
        """Each command has a shell of its own, which hands its folder and variables to the next."""
        state = self._notes / "state"
        script = f"trap 'env -0 > {shlex.quote(str(state))}' EXIT\n(exit {self._code})\n{command}"
        process, log = self._logged(script)
        self.callback(self._kill, process)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(PATIENCE)
        self._code, printed = process.returncode, f"$ {command}\n{log.read_text('utf-8')}"
        assert self._code is not None, f"It did not end:\n{printed}"
        assert code in (None, self._code), f"It exited with {self._code}, not {code}:\n{printed}"
        _compare(shown, printed)
        self._variables = dict(pair.split("=", 1) for pair in state.read_text("utf-8").split("\0")[:-1])
        self.folder = Path(self._variables["PWD"])

    def _start(self, command, shown):
        process, log = self._logged(command)
        self._running[process] = command
        self.callback(self._kill, process)
        deadline = time.monotonic() + PATIENCE
        while missing_lines(shown, log.read_text("utf-8", "replace")):
            if process.poll() is not None or time.monotonic() > deadline:
                _compare(shown, f"$ {command}\n{log.read_text('utf-8')}")
            time.sleep(0.05)
        return process

    def _interrupt(self, process):
        command = self._running.pop(process)
        assert process.poll() is None, f"`{command}` had ended by itself, with {process.returncode}"
        os.killpg(process.pid, signal.SIGINT)
        process.wait(PATIENCE)

    def check_running(self):
        for process, command in self._running.items():
            assert process.poll() in (None, 0), f"`{command}` exited with {process.returncode}"

    def _logged(self, script):
        log = self._notes / f"{next(self._numbers)}.log"
        with log.open("wb") as file:
            return self._spawn(script, stdin=subprocess.DEVNULL, stdout=file), log

    def _spawn(self, script, **streams):
        return subprocess.Popen(
            ["bash", "-c", self._with_ports(script)],
            cwd=self.folder,
            env=self._variables,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            start_new_session=True,
            **streams,
        )

    def _kill(self, process):
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _with_ports(self, text):
        ports = "|".join(self._ports)
        before = r"(127\.0\.0\.1:|localhost:|-port |--metrics |metrics = \"?)"
        return re.sub(rf"{before}({ports})\b", lambda found: found[1] + self._ports[found[2]], text)


def _insist(block, action, *arguments):
    deadline = time.monotonic() + (PATIENCE if "retry" in block.markers else 0)
    while time.monotonic() < deadline:
        with contextlib.suppress(AssertionError, sqlalchemy.exc.DBAPIError):
            return action(*arguments)
        time.sleep(0.5)
    return action(*arguments)


def _compare(shown, printed):
    missing = "\n".join(missing_lines(shown, printed))
    assert not missing, f"The page shows\n{missing}\nwhich is not in\n{printed}"


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])
