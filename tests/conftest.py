import os
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from plaza2 import native
from plaza2.cgate import Library, load_library
from plaza2.sim import Simulator
from plaza2.sim.library.stand_in import StandIn
from tests.platforms import WINDOWS, missing, require_program, summarize_missing
from tests.postgres import Postgres
from tests.relay.build import build_relay

# Tests start hundreds of processes, and none of them should compile its imports anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# Otherwise no order is called absent until a minute after its post.
os.environ["PLAZA2_LONGEST_DELAY"] = "0.01"

pytest.register_assert_rewrite("tests.mirror", "tests.faults.parts")
pytest_plugins = ["tests.released"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of others' schemes and recordings, which the project does not hold."""
    folder = Path(__file__).parents[2] / "shared"
    if not all((folder / part).is_dir() for part in ("facts", "data/cgate", "data/fast", "data/simba")):
        missing("others' schemes and recordings in ../shared", 'See "Outside data" in CONTRIBUTING.md')
    return folder


@pytest.fixture
def core(monkeypatch):
    """The C core, turned on."""
    monkeypatch.setenv("PLAZA2_NATIVE", "1")
    if native.core() is None:
        missing(
            "the C core", "Install a C compiler and Python's headers, and run python -m plaza2.native.build"
        )
    return native.core()


@pytest.fixture(params=["native", "python"])
def implementation(request, monkeypatch):
    """Runs the test with the C core and without it, in child processes too."""
    if request.param == "native":
        request.getfixturevalue("core")
    else:
        monkeypatch.setenv("PLAZA2_NATIVE", "0")
    return request.param


def pytest_terminal_summary(terminalreporter):
    summarize_missing(terminalreporter)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A Windows Python need not have the libraries that only some tests use."""
    report = yield
    lacking = re.search(
        r"No module named '(dpkt|duckdb|openpyxl|pandas|polars|pyarrow|sbe)'", str(report.longrepr)
    )
    if WINDOWS and report.failed and lacking:
        reason = f"Missing: {lacking[1]}. pip install {lacking[1]}"
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, reason)
    return report


def pytest_itemcollected(item):
    if {"core", "implementation"} & set(item.fixturenames):
        item.add_marker("chooses_implementation")


@pytest.fixture(scope="session")
def relay_path(tmp_path_factory):
    """The C library with CGate's ABI. Each xdist worker builds its own, so none sees half a file."""
    if WINDOWS:
        pytest.skip("the C relay is written for POSIX")
    require_program("cc")
    return build_relay(tmp_path_factory.mktemp("relay"))


@pytest.fixture(scope="session", params=["sim", "relay"])
def lib(request):
    """A value for `--lib`."""
    return "sim" if request.param == "sim" else str(request.getfixturevalue("relay_path"))


@pytest.fixture(scope="session")
def library(lib):
    return Library(calls=StandIn(), source="simulator") if lib == "sim" else load_library(lib)


@pytest.fixture(scope="session")
def postgres():
    """The server that tests share. None may stop it."""
    with Postgres(fsync=False) as server:
        yield server


@pytest.fixture
def own_postgres():
    """A running server that the test may stop and start."""
    with Postgres(fsync=False) as server:
        yield server


@pytest.fixture
def pg_url(postgres):
    return postgres.new_database()


@pytest.fixture(params=["sqlite", "postgresql"])
def db_url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'plaza2.db'}"
    return request.getfixturevalue("pg_url")


@pytest.fixture
def sim():
    """An exchange with empty tables."""
    with Simulator(market=False) as simulator:
        yield simulator


# The tests of sync, late join and orders.
UNDER_BOTH_VERSIONS = ("tests/storage/test_", "tests/replication/", "tests/market/", "tests/trading/")


def pytest_generate_tests(metafunc):
    names = set(metafunc.fixturenames)
    both = metafunc.definition.nodeid.startswith(UNDER_BOTH_VERSIONS)
    if both and "spectra" in names and not names & {"lib", "db_url"}:
        metafunc.parametrize("spectra", ["9.0", "9.9"], indirect=True)


@pytest.fixture
def spectra(request):
    """A test that runs for each library or database takes the versions in turn, and so runs no more often."""
    chosen = request.node.callspec.params if hasattr(request.node, "callspec") else {}
    is_second = (chosen.get("lib") == "relay") != (chosen.get("db_url") == "postgresql")
    return getattr(request, "param", "9.9" if is_second else "9.0")


@pytest.fixture
def market(spectra):
    """An exchange with a market that moves on `step`."""
    with Simulator(spectra=spectra) as simulator:
        yield simulator


@pytest.fixture(scope="session")
def relay(relay_path):
    """The C library alone, for tests in which the kind of library plays no part."""
    return load_library(relay_path)
