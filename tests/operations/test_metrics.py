"""`/health`, the metrics, and the alert rules that are built on them."""

import json
import math
import re
import socket
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from prometheus_client.parser import text_string_to_metric_families

from plaza2.operations import is_healthy, serve_metrics
from tests.cli.staging import add_notice
from tests.mirror import POS, TRADE, column, eventually, started, syncing
from tests.platforms import require_program

ROOT = Path(__file__).parents[2]


class Endpoint:
    def __init__(self):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]

    def get(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            answer = opener.open(f"http://127.0.0.1:{self.port}{path}")
        except urllib.error.HTTPError as error:
            answer = error
        except urllib.error.URLError:
            return None, ""
        with answer:
            return answer.status, answer.read().decode()

    @property
    def health(self):
        return self.get("/health")[0]

    def metrics(self, stream):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return {s.name: s.value for f in families for s in f.samples if s.labels.get("stream") == stream}


@contextmanager
def served(log, sim, db_url, flags):
    endpoint = Endpoint()
    with started(
        log, *f"sync --lib sim --connect {sim.url} --db {db_url} {flags}".split(), "--metrics", endpoint.port
    ):
        eventually(lambda: endpoint.health)
        yield endpoint


def test_status_tells_a_running_sync_from_a_dead_one(run, market, db_url, tmp_path):
    with served(log := tmp_path / "log", market, db_url, "--stream pos --log-format json") as sync:
        eventually(lambda: run(f"status --check --db {db_url}").exit_code == 0)
        [stream] = json.loads(run(f"status --json --db {db_url}").stdout)["streams"]
        rows = {table["name"]: table["rows"] for table in stream["tables"]}
        assert stream["lifenum"] == market.life_number(POS)
        assert rows["pos_position"] == len(market.rows(POS, "position"))
        eventually(lambda: sync.get("/health") == (200, json.dumps({POS: "online"})))
        found = sync.metrics(POS)
        assert found["plaza2_stream_online"] == found["plaza2_stream_proven"] == 1
        assert (
            0
            <= found["plaza2_lag_seconds"]
            <= time.time() - found["plaza2_complete_to_timestamp_seconds"]
            < 60
        )
        rules = (ROOT / "examples/prometheus-alerts.yml").read_text("utf-8")
        assert set() < set(re.findall(r"\((plaza2_\w+)", rules)) <= {*found, "plaza2_clock_offset_seconds"}
        market.router_down()
        eventually(lambda: sync.health == 503)
        market.router_up()
        eventually(lambda: sync.health == 200)
    assert column(db_url, "SELECT phase FROM plaza2_streams") == ["online"]
    eventually(lambda: run(f"status --check --max-age 0.2 --db {db_url}").exit_code == 1)
    assert f"{POS} is online" in [json.loads(line)["message"] for line in log.read_text("utf-8").splitlines()]


def test_a_listener_that_is_active_and_silent_fails_health_and_the_check(run, sim, tmp_path):
    check = "status --check --max-age 2"
    with served(tmp_path / "log", sim, "sqlite:///plaza2.db", "--stream trade --max-age 2") as sync:
        eventually(lambda: sync.health == 200 and run(check).exit_code == 0)
        sim.silence(TRADE, later_opens=True)
        eventually(lambda: sync.health == 503 and run(check).exit_code == 1)
        assert sync.metrics(TRADE)["plaza2_stream_proven"] == 0
        sim.unsilence(TRADE)
        eventually(lambda: sync.health == 200 and run(check).exit_code == 0)


def test_a_stream_that_never_started_has_series_to_fire_on(sim, tmp_path):
    sim.refuse(POS)
    with served(tmp_path / "log", sim, f"sqlite:///{tmp_path}/x.db", "--stream trade --stream pos") as sync:
        eventually(lambda: sync.metrics(TRADE).get("plaza2_stream_proven"))
        found = sync.metrics(POS)
        assert found["plaza2_stream_proven"] == found["plaza2_complete_to_timestamp_seconds"] == 0
        assert (found["plaza2_lag_seconds"], sync.health) == (math.inf, 503)


def test_online_is_not_healthy_without_a_recent_proof():
    sync, endpoint = SimpleNamespace(progress=[], max_age=60), Endpoint()
    with serve_metrics(str(endpoint.port), sync):
        assert endpoint.health == 503
        for lag, status in ((59, 200), (61, 503), (None, 503)):
            sync.progress = [SimpleNamespace(stream=POS, phase="online", lag=lag)]
            assert (endpoint.health, is_healthy(sync)) == (status, status == 200)


def test_a_notice_shows_on_writer_and_standby_and_leaves_health_alone(run, sim, pg_url, tmp_path):
    def notices():
        return [endpoint.metrics(TRADE)["plaza2_unacknowledged_notices"] for endpoint in (writer, standby)]

    writer = Endpoint()
    with (
        syncing(sim.library, sim, pg_url, "trade") as sync,
        serve_metrics(str(writer.port), sync),
        served(tmp_path / "log", sim, pg_url, "--stream trade") as standby,
    ):
        eventually(lambda: standby.metrics(TRADE).get("plaza2_stream_standby"))
        add_notice(pg_url, TRADE, "gap")
        eventually(lambda: notices() == [1, 1])
        assert (writer.health, standby.health, writer.metrics(TRADE)["plaza2_stream_standby"]) == (
            200,
            503,
            0,
        )
        assert run(f"notices --ack all --db {pg_url}").exit_code == 0
        eventually(lambda: notices() == [0, 0])


def test_the_alert_rules_pass_their_tests():
    require_program("promtool")
    tests = ROOT / "examples" / "prometheus-alerts.test.yml"
    done = subprocess.run(["promtool", "test", "rules", tests], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
