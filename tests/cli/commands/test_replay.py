"""A replay keeps out of a database that a sync has filled."""

import pytest

from tests.faults.parts import deals, stored_deals
from tests.mirror import TRADE, column


@pytest.fixture
def sync(run, sim, db_url):
    """Records deal 1 in a.rec, and gives the command that syncs a stream."""
    source = f"--until-online --lib sim --connect {sim.url}"
    sim.commit(TRADE, deals(1))
    assert run(f"record a.rec --stream trade:user_deal {source}").exit_code == 0
    return lambda stream: run(f"sync --stream {stream} --db {db_url} {source}")


def test_replay_refuses_the_live_database_that_the_configuration_names(run, sync, sim, db_url, tmp_path):
    sim.commit(TRADE, deals(2))
    assert sync("trade:user_deal").exit_code == 0
    (tmp_path / "plaza2.toml").write_text(f"db = '{db_url}'\n")
    before = column(db_url, "SELECT writer FROM plaza2_streams")
    refused = run("replay a.rec", env={"PLAZA2_FORCE": "1", "PLAZA2_REPLAY_FORCE": "1"})
    assert refused.exit_code != 0
    assert "--force" in refused.stderr
    assert (stored_deals(db_url), column(db_url, "SELECT writer FROM plaza2_streams")) == ([1, 2], before)
    assert run("replay a.rec --force").exit_code == 0
    assert column(db_url, "SELECT complete_to FROM plaza2_streams") == [None]
    assert run("replay a.rec").exit_code != 0


@pytest.mark.parametrize("stream", ["trade:user_deal", "pos:position"])
def test_replays_may_follow_each_other_until_a_sync_has_written(run, sync, db_url, stream):
    for _ in range(2):
        assert run(f"replay a.rec --db {db_url}").exit_code == 0
    assert stored_deals(db_url) == [1]
    assert run(f"status --check --db {db_url}").exit_code == 1
    assert sync(stream).exit_code == 0
    assert "--force" in run(f"replay a.rec --db {db_url}").stderr
