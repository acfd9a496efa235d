import json

from tests.mirror import column, eventually, started


def printed(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_wait_finds_an_event_in_the_snapshot_or_in_the_mirror(run, exchange, tmp_path):
    assert printed(run("wait session_data_ready --timeout 30 --json"))["sess_id"] == 7001
    assert run("wait clearing_started --timeout 0.5").exit_code == 1
    assert run("wait clearing_data_ready --stream trade").exit_code == 2
    db_url = f"sqlite:///{tmp_path}/plaza2.db"
    with started(
        tmp_path / "log", *f"sync --stream pos --db {db_url} --lib sim --connect {exchange.url}".split()
    ):
        eventually(lambda: column(db_url, "SELECT phase FROM plaza2_streams") == ["online"])
        exchange.clearing()
        line = "wait session_data_ready --mirror --stream pos --sess-id 7002 --timeout 30 --json"
        assert printed(run(line))["sess_id"] == 7002
