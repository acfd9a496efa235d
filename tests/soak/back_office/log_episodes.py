"""What changes the history or the notices: nights, absences and new lives of the log.

Each begins when the sync has caught up, so that the model knows what had been read. A burst of other faults
follows at once, while the sync is still dealing with it.
"""

from contextlib import contextmanager, nullcontext

from tests.mirror import TRADE
from tests.soak.back_office.log_exchange import DONT_CLEAR_STORAGE, EVERYTHING
from tests.soak.back_office.log_judge import LOG_TABLES


@contextmanager
def _away(run):
    """The sync hears nothing of the log within the block."""
    run.sim.refuse(TRADE)
    run.sim.fail_listeners(TRADE)
    yield
    run.sim.refuse(TRADE, False)


def _perhaps_away(run):
    return _away(run) if run.chance.random() < 0.5 else nullcontext()


def _evening(run):
    run.exchange.close_day()
    closed = run.exchange.now
    run.compare()
    run.wait(lambda: run.complete_to() >= closed, "complete_to to reach the evening")


def _new_life(run, name, **options):
    lower, online_again = run.chance.random() < 0.3, run.chance.random() < 0.7
    run.exchange.new_life(TRADE, lower=lower, online_again=online_again, **options)
    run.proven = None
    run.count(f"new life, {name}")
    run.seen["lives with a lower number"] += lower
    run.seen["lives with no second ONLINE"] += not online_again


def night(run):
    _evening(run)
    with _perhaps_away(run):
        run.exchange.next_day()
        run.exchange.clean_up()
        run.exchange.open_day()
    run.count("night")


def missed_days(run):
    with _away(run):
        for _ in range(run.chance.randint(1, 3)):
            run.exchange.trade()
            run.exchange.next_day()
            run.exchange.clean_up()
            run.exchange.open_day()
    run.model.require_gaps(LOG_TABLES)
    run.count("missed days")


def hasty_clean_up(run):
    """It races with the reading of the rows that it removes."""
    run.exchange.trade()
    run.sim.fail_listeners(run.listening(TRADE), mid_transaction=run.chance.random() < 0.5)
    run.exchange.trade()
    table = run.chance.choice(LOG_TABLES)
    run.exchange.clear(table, run.exchange.heartbeat() + 1)
    run.model.allow_gaps([table])
    run.count("clean-up of rows not yet read")


def table_emptied(run):
    with _perhaps_away(run):
        run.exchange.clear(run.chance.choice(LOG_TABLES), EVERYTHING, run.chance.random() < 0.5)
    run.count("clean-up with the maximal revision")


def life_with_the_same_rows(run):
    if not run.model.served:
        run.model.allow_gaps(LOG_TABLES)
    dont_clear = run.chance.random() < 0.5
    with _perhaps_away(run):
        name = "rows and revisions kept" if dont_clear else "rows renumbered"
        _new_life(run, name, keep_rows=True, flags=DONT_CLEAR_STORAGE * dont_clear)


def life_within_the_day(run):
    """Some of today's rows are sent again, and the others are taken back."""
    today = sorted((e for e in run.model.served if e.moment.date() == run.exchange.now.date()), key=_number)
    lost = run.chance.sample(today, min(len(today), run.chance.randint(0, 5)))
    with _perhaps_away(run):
        _new_life(run, "the day sent again")
        if again := [entry for entry in today if entry not in lost]:
            run.exchange.publish(again)
        else:
            run.model.allow_gaps(LOG_TABLES)


def day_sent_again(run):
    """With no new life, the server goes back to an earlier moment of the day, and forgets what followed."""
    night(run)
    for _ in range(run.chance.randint(2, 5)):
        run.exchange.trade()
    run.compare()
    today = sorted(run.model.served, key=_number)
    # Only a row that comes again shows that its table was not merely cleaned up.
    firsts = {entry.table: entry for entry in reversed(today)}
    kept = max(today.index(entry) + 1 for entry in firsts.values())
    run.model.start_empty_life(run.exchange.life, run.exchange.now.date())
    for table in firsts:
        run.sim.clear_deleted(TRADE, table, EVERYTHING)
    run.exchange.publish(today[: run.chance.randint(kept, len(today))])
    run.count("day sent again within a life")
    run.compare()


def late_arrivals(run):
    """No fault: rows that seemed taken back come after all."""
    if entries := run.model.taken_back(run.exchange.life):
        run.exchange.publish(run.chance.sample(entries, run.chance.randint(1, len(entries))))


def release(run):
    _evening(run)
    with _perhaps_away(run):
        run.exchange.next_day()
        if run.chance.random() < 0.5:
            run.exchange.clean_up()
        _new_life(run, "overnight")
        if run.chance.random() < 0.5:
            run.exchange.change_scheme(TRADE)
        run.exchange.open_day()


def missed_release(run):
    """The sync is away from the middle of a day until after a release."""
    with _away(run):
        for _ in range(run.chance.randint(1, 2)):
            run.exchange.trade()
            run.exchange.next_day()
            _new_life(run, "after missed trading")
            run.exchange.open_day()
    run.model.require_gaps(LOG_TABLES)


def _number(entry):
    return entry.number


WEIGHTS = {
    night: 4,
    missed_days: 2,
    hasty_clean_up: 2,
    table_emptied: 2,
    life_with_the_same_rows: 3,
    life_within_the_day: 4,
    day_sent_again: 2,
    late_arrivals: 2,
    release: 2,
    missed_release: 1,
}
