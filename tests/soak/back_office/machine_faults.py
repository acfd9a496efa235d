"""The faults of the back office's own machines: its processes, its clock, and its database."""

import signal
import sqlite3
import time
from contextlib import closing, contextmanager
from datetime import timedelta

from tests.soak.back_office.processes import EXPLAINED
from tests.soak.back_office.stored import sql_name
from tests.soak.back_office.truth import CLR, FEE, LOGS, REFDATA, TRADE
from tests.soak.duties import ALIVE, RIGHT

_TAMPERED = (
    (TRADE, "user_deal"),
    (TRADE, "orders_log"),
    (FEE, "adjusted_fee"),
    (REFDATA, "fut_sess_contents"),
)


def _own_trade(world):
    """Trade until there is a new deal of ours, unless the market is closed."""
    before = len(world.truth.trades)
    for _ in range(8):
        world.trade(3)
        if len(world.truth.trades) > before:
            return


def kill(world, chance):
    sync = chance.choice(world.syncs)
    world.sim.step(chance.randint(1, 6))
    time.sleep(chance.uniform(0, 0.01))
    sync.kill()
    sync.start()
    world.faults["kill -9"] += 1


def restart(world, chance):
    sync = chance.choice(world.syncs)
    world.wait("a sync starts", sync.has_polled)
    sync.signal(signal.SIGTERM)
    world.verdicts.within(40, "a sync ends at SIGTERM", lambda: sync.exit_code is not None, sync.last_words)
    is_clean = sync.exit_code == 0 or (sync.exit_code == EXPLAINED and world.may_exit)
    world.verdicts.require(ALIVE, "a sync that is stopped ends well", is_clean, sync.last_words)
    sync.start()
    world.faults["restart"] += 1


def _busiest(world):
    """The sync that last brought the log online."""

    def came_online(sync):
        return max((line for line in sync.said() if line.endswith(f"{TRADE} is online")), default="")

    return max(world.syncs, key=came_online)


def failover(world, chance):
    """The writer dies, and stays dead until the standby has everything."""
    if world.server:
        world.syncs.remove(writer := _busiest(world))
        writer.kill()
        _own_trade(world)
        world.catch_up()
        writer.start()
        world.syncs.append(writer)
        world.faults["failover"] += 1


def freeze(world, chance):
    """The writer wakes with rows in hand. If there is a standby, that has taken over by then."""
    world.catch_up()
    writer = _busiest(world)
    world.sim.step(chance.randint(0, 6))
    writer.signal(signal.SIGSTOP)
    try:
        world.sim.step(chance.randint(1, 6))
        if world.server:
            world.catch_up()
        else:
            world.watch(chance.uniform(0.1, 0.5))
    finally:
        writer.signal(signal.SIGCONT)
    world.watch(0.2)
    world.faults["freeze"] += 1


def second_writer(world, chance):
    if not world.server:
        world.catch_up()
        other = world.new_sync("second")
        world.wait("a second sync starts", other.has_polled)
        world.verdicts.require(
            RIGHT, "SQLite refuses a second writer", other.exit_code == EXPLAINED, other.last_words
        )
        world.faults["second writer"] += 1


def stuck_publisher(world, chance):
    """A log falls silent while its pings go on."""
    if world.sim.listeners(log := chance.choice(LOGS[:1] * 3 + LOGS[1:])):
        world.sim.silence(log, fail_after=None)
        _own_trade(world)
        world.watch(0.7)
        world.faults["stuck publisher"] += 1


def clock_step(world, chance):
    """Afterwards, no proof may stay in the future."""
    seconds = chance.choice([-3600, -20, 20, 3600])
    world.referee.clock_error = timedelta(seconds=abs(seconds))
    world.clock.set_error(seconds)
    world.sim.fail_listeners(chance.choice([TRADE, FEE, CLR]))
    _own_trade(world)
    world.watch(0.3)
    world.clock.set_error(0)
    set_right = world.latest()

    def is_right():
        proofs = [row["complete_to"] for row in world.stored.streams().values()]
        return all(proof is None or proof <= world.latest() for proof in proofs)

    # Whatever the sync had dated by then has been committed once it has caught up.
    world.catch_up()
    world.wait("proofs follow a clock that is set right", is_right, lambda: f"At {set_right}.")
    world.referee.clock_error = timedelta()
    world.faults["clock step"] += 1


def tampering(world, chance):
    stream, table = chance.choice(_TAMPERED)
    name = sql_name(stream, table)
    world.catch_up()
    if keys := world.stored.all(f"SELECT replid FROM {name} ORDER BY replid"):
        world.referee.tampered.add(stream)
        world.referee.ever_tampered.add(stream)
        one = f"WHERE replid = {chance.choice(keys)[0]}"
        changes = (
            f"DELETE FROM {name}",
            f"DELETE FROM {name} {one}",
            f"UPDATE {name} SET replrev = replrev - 1 {one}",
        )
        world.stored.run(chance.choice(changes))
        world.faults["tampering"] += 1


def lock(world, chance):
    """Of a table that the sync must write, or of SQLite's whole file."""
    stored = world.stored
    stored.run("BEGIN IMMEDIATE" if stored.is_sqlite else "BEGIN; LOCK trade_orders_log IN EXCLUSIVE MODE")
    world.trade(chance.randint(1, 6))
    # Sometimes for longer than the sync waits.
    time.sleep(2.2 if chance.random() < 0.05 else 0.02)
    stored.run("ROLLBACK")
    world.faults["lock"] += 1


def lock_of_an_idle_table(world, chance):
    """As VACUUM FULL takes it."""
    if world.server:
        world.catch_up()
        with closing(type(world.stored)(world.stored.url)) as other:
            other.run("BEGIN; LOCK refdata_dealer")
            for _ in range(3):
                _own_trade(world)
                _await_heartbeat(world, "a lock on an idle table stops no log")
        world.faults["lock of an idle table"] += 1


def _await_heartbeat(world, rule):
    since = world.latest()
    world.wait(rule, lambda: (world.stored.streams()[TRADE]["complete_to"] or since) > since)


def lost_connections(world, chance):
    if world.server and world.stored.end_other_sessions():
        world.faults["database connections ended"] += 1


def database_crash(world, chance):
    if world.server:
        world.sim.step(chance.randint(1, 6))
        world.stored.close()
        try:
            world.server.postgres.stop("immediate")
            world.sim.step(chance.randint(1, 6))
        finally:
            world.server.postgres.start()
        world.stored.connect()
        world.faults["database crash"] += 1


@contextmanager
def _spell(world):
    """A sync that starts in it may exit. Afterwards each one must be well, and not only the writer."""
    world.may_exit = True
    yield
    world.catch_up()
    for sync in world.syncs:
        world.wait("no stream stays stopped in a living process", sync.has_no_problem)
    world.may_exit = False


def read_only_spell(world, chance):
    if world.server:
        with _spell(world):
            setting = f"ALTER DATABASE {world.server.name} SET default_transaction_read_only"
            world.server.administer(f"{setting} = on")
            world.stored.end_other_sessions()
            _own_trade(world)
            world.watch(0.5)
            world.server.administer(f"{setting} = off")
        world.faults["read-only spell"] += 1


def full_disk(world, chance):
    """SQLite's writer may write no byte of any file. PostgreSQL fails each commit with a full disk's code."""
    import resource

    def fill(is_full):
        if world.server:
            world.stored.run(
                "INSERT INTO soak.full_disk DEFAULT VALUES" if is_full else "DELETE FROM soak.full_disk"
            )
        else:
            most = resource.getrlimit(resource.RLIMIT_FSIZE)
            resource.prlimit(world.syncs[0].pid, resource.RLIMIT_FSIZE, (0, most[1]) if is_full else most)

    world.catch_up()
    with _spell(world):
        fill(True)
        _own_trade(world)
        world.watch(0.4)
        fill(False)
    world.faults["full disk"] += 1


def back_up(world):
    """While the sync runs. Returns the file."""
    path = world.folder / "backup"
    if world.server:
        world.server.dump(path)
    else:
        with closing(sqlite3.connect(path)) as copy:
            world.stored.connection.backup(copy)
    return path


def put_back(world, path):
    if world.server:
        world.stored.close()
        world.server.restore(path)
        world.stored.connect()
    else:
        with closing(sqlite3.connect(path)) as copy:
            copy.backup(world.stored.connection)


def backup(world, chance):
    world.catch_up()
    world.backup = back_up(world)


def restore(world, chance):
    """Of a backup since the last clean-up. SQLite's is put back under the running sync."""
    if world.backup is None:
        backup(world, chance)
        _own_trade(world)
        world.catch_up()
    if world.server:
        with world.syncs_down():
            put_back(world, world.backup)
    else:
        put_back(world, world.backup)
    world.faults["restore"] += 1
