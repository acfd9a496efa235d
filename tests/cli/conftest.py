import logging

import pytest
from click.testing import CliRunner

from plaza2.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. A string is split at its spaces."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLAZA2_RETRY_DELAY", "0.05")
    logger = logging.getLogger("plaza2")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logger, name, getattr(logger, name))

    def run(line, *more, env=None):
        return CliRunner().invoke(main, [*line.split(), *map(str, more)], env=env, catch_exceptions=False)

    return run


@pytest.fixture
def exchange(market, monkeypatch):
    """The market, with the variables set that point commands at it."""
    monkeypatch.setenv("PLAZA2_LIB", "sim")
    monkeypatch.setenv("PLAZA2_CONNECT", market.url)
    return market
