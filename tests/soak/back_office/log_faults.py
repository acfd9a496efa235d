"""The faults that lose nothing, and so may come at any moment and in any order.

Each waits until there is something to hit, and returns the name under which it is counted.
"""

import signal
import sqlite3
import time

from tests.mirror import POS, TRADE
from tests.soak.back_office.judge import PATIENCE
from tests.soak.back_office.log_exchange import DONT_CLEAR_STORAGE, EVERYTHING
from tests.soak.back_office.log_judge import LOG_TABLES
from tests.soak.duties import ALIVE
from tests.soak.exchange import QUIRKS


def dropped_link(run):
    run.listening()
    run.sim.drop_link()
    return "dropped link"


def router_down_with_reserve(run):
    stream = run.listening()
    for index in (0, 1):
        run.sim.router_down(index)
        hit = not run.sim.listeners(stream)
        run.listening(stream)
        run.sim.router_up(index)
        if hit:
            return "router down, with a reserve"
    return None


def routers_down(run):
    stream = run.listening()
    for index in (0, 1):
        run.sim.router_down(index)
    run.exchange.trade(stream)
    time.sleep(run.chance.uniform(0, 0.01))
    for index in (0, 1):
        run.sim.router_up(index)
    return "router down, with no reserve"


def uplink_down(run):
    stream = run.listening()
    run.sim.uplink_down()
    run.exchange.trade(stream)
    time.sleep(run.chance.uniform(0, 0.01))
    run.sim.uplink_up()
    return "uplink down"


def listener_failure(run):
    run.sim.fail_listeners(run.listening())
    return "listener failure"


def cut_transaction(run):
    stream = run.listening()
    run.sim.fail_listeners(stream, mid_transaction=True)
    run.exchange.trade(stream)
    return "listener failure in mid-transaction"


def refusal(run):
    stream = run.listening()
    run.sim.refuse(stream)
    attempts = len(run.sim.opens(stream)) + run.chance.randint(1, 3)
    run.sim.fail_listeners(stream)
    run.wait(lambda: len(run.sim.opens(stream)) >= attempts, "an attempt to open a refused stream")
    run.sim.refuse(stream, False)
    return "refusal"


def silence(run):
    run.sim.silence(run.listening(TRADE))
    run.exchange.trade()
    return "silence"


def hanging_open(run):
    stream = run.listening()
    run.sim.silence(stream, later_opens=True)
    attempts = len(run.sim.opens(stream))
    run.sim.fail_listeners(stream)
    run.wait(lambda: len(run.sim.opens(stream)) > attempts, "an attempt to open a silent stream")
    run.exchange.trade(stream)
    run.sim.unsilence(stream)
    return "silence in OPENING"


def scheme_change(run):
    run.exchange.change_scheme(run.listening())
    return "scheme change"


def quirk(run):
    """Quirks show at an open, so one is forced. They stay on until the next choice."""
    stream, name = run.listening(), run.chance.choice(QUIRKS)
    run.sim.quirks(**{other: other == name or run.chance.random() < 0.3 for other in QUIRKS})
    run.sim.fail_listeners(stream)
    run.listening(stream)
    return f"quirk {name}"


def clean_up(run):
    """Of rows that are known to have been read."""
    if not run.proven:
        return None
    for table in run.chance.sample(LOG_TABLES, len(LOG_TABLES)):
        if read := [row["replrev"] for row in run.sim.rows(TRADE, table) if row["replrev"] <= run.proven]:
            inside = run.chance.random() < 0.5
            run.exchange.clear(table, min(read) + 1, inside)
            return "clean-up in a transaction" if inside else "clean-up outside a transaction"
    return None


def positions_cleared(run):
    if not (rows := run.sim.rows(POS, "position")):
        return None
    below = run.chance.choice([EVERYTHING, run.chance.choice(rows)["replrev"] + 1])
    run.sim.clear_deleted(POS, "position", below, run.chance.random() < 0.5)
    run.exchange.trade(POS)
    return "clean-up of positions"


def positions_reborn(run):
    lower, keep_rows, dont_clear, online_again = (run.chance.random() < 0.5 for _ in range(4))
    flags = DONT_CLEAR_STORAGE * dont_clear
    run.exchange.new_life(POS, lower=lower, keep_rows=keep_rows, flags=flags, online_again=online_again)
    run.exchange.trade(POS)
    return "new life of positions"


def restart(run):
    run.listening()
    run.sync.signal(signal.SIGTERM)
    run.verdicts.within(PATIENCE, "a sync ends at SIGTERM", lambda: run.sync.exit_code is not None)
    run.verdicts.require(
        ALIVE, "a sync that is stopped ends well", run.sync.exit_code == 0, run.sync.last_words
    )
    run.await_no_listeners()
    run.exchange.trade()
    run.sync.start()
    return "sync restarted"


def kill(run):
    run.exchange.trade(run.listening())
    time.sleep(run.chance.uniform(0, 0.01))
    run.sync.kill()
    run.await_no_listeners()
    run.sync.start()
    return "kill -9"


def database_trouble(run):
    stream = run.listening()
    if run.stored.is_sqlite:
        try:
            run.stored.connection.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return None
        run.exchange.trade(stream)
        time.sleep(0.01)
        run.stored.connection.execute("ROLLBACK")
        return "database locked"
    run.exchange.trade(stream)
    return "database connections killed" if run.stored.end_other_sessions() else None


# The slow ones are rare.
WEIGHTS = {
    dropped_link: 6,
    router_down_with_reserve: 2,
    routers_down: 2,
    uplink_down: 2,
    listener_failure: 12,
    cut_transaction: 14,
    refusal: 3,
    silence: 0.6,
    hanging_open: 3,
    scheme_change: 2,
    quirk: 8,
    clean_up: 30,
    positions_cleared: 8,
    positions_reborn: 6,
    restart: 0.25,
    kill: 0.35,
    database_trouble: 1,
}
