"""A running sync's Prometheus metrics and health, over HTTP."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from plaza2.cli.output import to_json
from plaza2.errors import InputError, Plaza2Error
from plaza2.storage.sync import Sync


class _Streams(Collector):
    def __init__(self, sync: Sync) -> None:
        self._sync = sync

    def collect(self) -> Iterator[Metric]:
        online = GaugeMetricFamily(
            "plaza2_stream_online", "1 if the stream is online and committed", labels=["stream"]
        )
        rows = CounterMetricFamily("plaza2_rows", "Rows committed by this process", labels=["stream"])
        last = GaugeMetricFamily("plaza2_last_commit_timestamp_seconds", "Its last commit", labels=["stream"])
        for item in self._sync.progress:
            online.add_metric([item.stream], item.phase == "online")
            rows.add_metric([item.stream], item.rows)
            if item.committed_at is not None:
                last.add_metric([item.stream], item.committed_at)
        yield from (online, rows, last)


@contextmanager
def serving(address: str, sync: Sync) -> Iterator[None]:
    """`address` is a port on 127.0.0.1, or HOST:PORT."""
    match = re.fullmatch(r"(?:([\w.-]+):)?([0-9]{1,5})", address)
    if not match or not 0 < int(match[2]) < 65536:
        raise InputError(f"--metrics takes PORT or HOST:PORT, not {address!r}")
    registry = CollectorRegistry()
    registry.register(_Streams(sync))
    ProcessCollector(registry=registry)

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_GET(self) -> None:
            status, kind, body = 404, "text/plain", b"Try /metrics or /health\n"
            path = self.path.partition("?")[0]
            if path == "/metrics":
                status, kind, body = 200, CONTENT_TYPE_LATEST, generate_latest(registry)
            elif path == "/health":
                phases = {item.stream: item.phase for item in sync.progress}
                status = 200 if set(phases.values()) == {"online"} else 503
                kind, body = "application/json", to_json(phases).encode()
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Scrapes are not worth a line each."""

    try:
        server = ThreadingHTTPServer((match[1] or "127.0.0.1", int(match[2])), Handler)
    except OSError as error:
        raise Plaza2Error(
            f"Cannot serve metrics on {address}: {error.strerror}. Choose another port."
        ) from None
    threading.Thread(target=server.serve_forever, name="plaza2-metrics", daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
