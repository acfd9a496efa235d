"""The steps by which the exchange's days pass: trading, events, releases, and nights that are missed."""

from decimal import Decimal

from plaza2.sim.market.schedule import Act
from tests.mirror import layout
from tests.soak.back_office import machine_faults, night
from tests.soak.back_office.judge import ADDED
from tests.soak.back_office.truth import CLR, LOGS, REFDATA, STREAMS

DONT_CLEAR_STORAGE = 1


def trade(world, chance):
    world.trade(chance.randint(1, 6))


def next_event(world, chance):
    world.advance()


def catch_up(world, chance):
    world.catch_up()


def forced_close(world, chance):
    if held := sorted(key for key, qty in world.sim.standing()["positions"].items() if qty):
        world.sim.force_close(*chance.choice(held))
        world.seen["forced closes"] += 1


def corrected_clearing(world, chance):
    if world.is_correctable:
        row = chance.choice(world.sim.rows(CLR, "fut_sess_settl"))
        # The exchange's files and the export have the session's first figures until the job is repeated.
        world.closed.discard(row["sess_id"])
        world.sim.correct_clearing(row["isin_id"], row["settl_price"] + Decimal(10 * chance.randint(1, 3)))
        world.note_clearing()
        world.faults["corrected clearing"] += 1


def _new_life(world, stream, chance, keep_rows):
    keeps_revisions = keep_rows and chance.random() < 0.5
    world.sim.new_life(
        stream,
        keep_rows=keep_rows,
        flags=DONT_CLEAR_STORAGE if keeps_revisions else 0,
        online_again=chance.random() < 0.7,
    )
    world.backup = None
    world.faults["new life"] += 1


def new_life(world, chance):
    """After a failure, with the same rows. A log is first read to its end, or it could not rule out a gap."""
    if (stream := chance.choice(STREAMS)) in LOGS:
        world.catch_up()
    _new_life(world, stream, chance, keep_rows=True)


def scheme_change(world, chance):
    stream = chance.choice(STREAMS)
    tables = layout(stream, world.sim.spectra)
    for name in chance.sample(sorted(tables), 2):
        tables[name].insert(chance.randint(3, len(tables[name])), (f"{ADDED}{chance.randrange(3)}", "i4"))
    world.sim.set_scheme(stream, tables)
    world.faults["scheme change"] += 1


def _to_the_night(world, chance):
    """Stop just after the clean-up."""
    while True:
        world.trade(chance.randint(0, 8))
        if Act.NIGHT in world.advance():
            return


def rest_of_the_day(world, chance):
    _to_the_night(world, chance)


def release(world, chance):
    _to_the_night(world, chance)
    for stream in STREAMS:
        _new_life(world, stream, chance, keep_rows=stream in (CLR, REFDATA))
    scheme_change(world, chance)
    world.seen["releases"] += 1


def _published(world):
    world.note_logs()
    return set(world.truth.trades), set().union(*world.truth.orders.values()), world.truth.session


def _lose_since(world, mark):
    """The exchange has just cleared its logs, and the database lacks what came since `mark`."""
    truth, (trades, orders, session), now = world.truth, mark, _published(world)
    truth.missed_trades |= now[0] - trades
    truth.missed_orders |= now[1] - orders
    truth.gapped.update(range(session - 1, truth.session + 1))
    world.seen["trades missed"] += len(now[0] - trades)


def missed_night(world, chance):
    world.catch_up()
    mark = _published(world)
    with world.syncs_down():
        _to_the_night(world, chance)
        night.audit(world, chance)
        _lose_since(world, mark)
    world.faults["missed night"] += 1


def restore_of_yesterday(world, chance):
    """The export is then the only copy of the day's last trades, until the exchange's files are loaded."""
    world.catch_up()
    # A backup is of the export's database only if it was made after the first export.
    world.command("export", folder := world.folder / "night" / "parquet")
    mark, backup = _published(world), machine_faults.back_up(world)
    closed, loaded = set(world.closed), set(world.truth.loaded)
    _to_the_night(world, chance)
    night.close_sessions(world)
    exported = set(world.closed)
    with world.syncs_down():
        machine_faults.put_back(world, backup)
        _lose_since(world, mark)
        world.closed, world.truth.loaded = closed, loaded
    world.catch_up()
    world.command("export", folder)
    world.referee.export(folder, exported)
    world.faults["restore of yesterday's backup"] += 1
