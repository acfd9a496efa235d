"""A running sync's Prometheus metrics and health, over HTTP."""

import json
import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from plaza2.errors import InputError, Plaza2Error
from plaza2.operations.health import all_proven, is_proven
from plaza2.storage.sync import StreamProgress, Sync


class _Streams(Collector):
    def __init__(self, sync: Sync) -> None:
        self._sync = sync

    def collect(self) -> Iterator[Metric]:
        progress, max_age = self._sync.progress, self._sync.max_age

        def gauge(name: str, meaning: str, value_of: Callable[[StreamProgress], float | None]) -> Metric:
            family = GaugeMetricFamily(f"plaza2_{name}", meaning, labels=["stream"])
            for item in progress:
                if (value := value_of(item)) is not None:
                    family.add_metric([item.stream], value)
            return family

        yield gauge("stream_online", "1 if the stream is online and committed", lambda s: s.phase == "online")
        yield gauge(
            "stream_proven",
            "1 if the stream is online and was proven complete within --max-age",
            lambda s: is_proven(s, max_age),
        )
        yield gauge("stream_standby", "1 while another sync writes the stream", lambda s: s.standby)
        # A stream with no proof has these series too, since no rule can fire on one that is absent.
        yield gauge(
            "complete_to_timestamp_seconds",
            "The moment up to which the stream is proven complete, or 0 with no proof",
            lambda s: s.complete_to or 0,
        )
        yield gauge(
            "lag_seconds",
            "How long ago the stream was last proven complete, or +Inf with no proof",
            lambda s: math.inf if s.lag is None else s.lag,
        )
        yield gauge(
            "unacknowledged_notices",
            "Gaps, trades taken back and unreadable values that nobody has acknowledged",
            lambda s: s.notices,
        )
        yield gauge(
            "last_commit_timestamp_seconds",
            "The moment of the stream's last commit",
            lambda s: s.committed_at,
        )
        yield gauge(
            "clock_offset_seconds",
            "How far our clock is ahead of the exchange's, by the least delayed of two minutes' heartbeats",
            lambda s: s.clock_offset,
        )
        rows = CounterMetricFamily("plaza2_rows", "Rows committed by this process", labels=["stream"])
        for item in progress:
            rows.add_metric([item.stream], item.rows)
        yield rows


@contextmanager
def serve_metrics(address: str, sync: Sync) -> Iterator[None]:
    """Serve /metrics and /health of `sync` over HTTP, for the length of a `with` block.

    `address` is PORT on 127.0.0.1, or HOST:PORT. Raises InputError for any other address, and Plaza2Error if
    the port cannot be had.
    """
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
                progress = sync.progress
                status = 200 if all_proven(progress, sync.max_age) else 503
                phases = {item.stream: item.phase for item in progress}
                kind, body = "application/json", json.dumps(phases).encode()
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
