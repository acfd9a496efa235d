"""The troubles that `plaza2 sim --cause` brings about, for rehearsals. Each passes by itself."""

import asyncio
from typing import TYPE_CHECKING

from plaza2.scheme.catalogue import LOG_STREAMS, STREAMS

if TYPE_CHECKING:
    from plaza2.sim.server.server import Server

TROUBLES = (
    "router-down",
    "uplink-down",
    "streams-fail",
    "new-life",
    "field-added",
    "field-changed",
    "flood",
    "system-error",
    "lost-reply",
)
OUTAGE_SECONDS = 5.0
_FATES = {"flood": "flood", "system-error": "error_after", "lost-reply": "lose_reply"}


async def bring_about(server: "Server", trouble: str, router: int) -> None:
    if trouble == "router-down":
        server.router_down(router)
        await asyncio.sleep(OUTAGE_SECONDS)
        await server.router_up(router)
    elif trouble == "uplink-down":
        server.set_uplink(False)
        await asyncio.sleep(OUTAGE_SECONDS)
        server.set_uplink(True)
    elif trouble == "streams-fail":
        for stream in STREAMS:
            server.streams[stream].fail_listeners()
    elif trouble == "new-life":
        for stream in (*LOG_STREAMS, "FORTS_REFDATA_REPL"):
            server.new_life(stream, keep_rows=True, number=None, flags=0, online=True)
    elif trouble in _FATES:
        server.order_desk.spoil([_FATES[trouble]])
    elif trouble in ("field-added", "field-changed"):
        before = server.layout("FORTS_POS_REPL")
        fields = dict(before["position"]) | (
            {"added": "i4"} if trouble == "field-added" else {"isin_id": "c10"}
        )
        server.streams.set_scheme("FORTS_POS_REPL", {**before, "position": list(fields.items())})
        if trouble == "field-changed":
            await asyncio.sleep(OUTAGE_SECONDS)
            server.streams.set_scheme("FORTS_POS_REPL", before)
