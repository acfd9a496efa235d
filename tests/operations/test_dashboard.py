"""The Grafana dashboard's queries, against a real Prometheus that scrapes a running sync."""

import json
import re
import socket
import subprocess
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

from plaza2.operations import serve_metrics
from tests.mirror import POS, TRADE, eventually, syncing
from tests.platforms import require_program

DASHBOARD = json.loads((Path(__file__).parents[2] / "examples/grafana-dashboard.json").read_text("utf-8"))


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def prometheus(folder, target):
    """Yields a function that gives the series of a query."""
    require_program("prometheus")
    job = {"job_name": "plaza2-test", "scrape_interval": "500ms", "static_configs": [{"targets": [target]}]}
    (folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    address, opener = free_address(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]

    def series(query):
        try:
            with opener.open(f"http://{address}/api/v1/query?{urlencode({'query': query})}") as answer:
                return json.load(answer)["data"]["result"]
        except OSError as error:
            raise AssertionError(f"{query}: {error}") from None

    with subprocess.Popen(["prometheus", *flags, "--log.level=warn"], cwd=folder) as process:
        try:
            yield series
        finally:
            process.kill()


def test_each_query_of_the_dashboard_has_data_and_the_labels_of_its_legend(market, tmp_path):
    target, db = free_address(), f"sqlite:///{tmp_path}/plaza2.db"
    with (
        prometheus(tmp_path, target) as series,
        syncing(market.library, market, db, "trade", "pos") as sync,
        serve_metrics(target, sync),
    ):
        [choice] = (item["query"] for item in DASHBOARD["templating"]["list"] if item["name"] == "job")
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", choice).groups()
        eventually(lambda: series(selector))
        job = series(selector)[0]["metric"][label]
        queries = [query for panel in DASHBOARD["panels"] for query in panel["targets"]]
        assert len(queries) >= len(DASHBOARD["panels"]) > 0
        for query in queries:
            text = query["expr"].replace("$job", job).replace("$__rate_interval", "1m")
            eventually(lambda text=text: series(text))
            labels = [found["metric"] for found in series(text)]
            for name in re.findall(r"{{(\w+)}}", query["legendFormat"]):
                assert {one[name] for one in labels} == {"stream": {TRADE, POS}, "instance": {target}}[name]
            assert series(text.replace(job, "another")) == [], "It mixes in other databases' syncs"
