"""The clerk's steps: questions at any hour, and the night's job with its files, export and trim."""

import json
from datetime import timedelta

from tests.soak.back_office import clerk
from tests.soak.back_office.judge import MAX_AGE, PATIENCE
from tests.soak.clock import MOSCOW
from tests.soak.duties import ALIVE, HARMLESS, RIGHT

_HEADER = "id_deal;isin;price;vol;kod_buy;kod_sell;date;fee_buy;fee_sell;signs_buy;signs_sell"


def check_status(world):
    """Returns the command's result."""
    # The machine's clock is never more than the referee's allowance behind.
    asked_at = world.clock.now() - world.referee.clock_error - timedelta(seconds=0.01)
    done = world.command("status", "--check", "--json", "--max-age", MAX_AGE)
    if done.returncode == 0:
        world.referee.passed_check(json.loads(done.stdout)["streams"], asked_at)
    world.seen["checks failed" if done.returncode else "checks passed"] += 1
    return done


def ask_about(world, sess_id):
    before = world.referee.session_trades(sess_id)
    if agrees := world.command("reconcile", "--sess-id", sess_id).returncode == 0:
        world.referee.agreement(sess_id, [before, world.referee.session_trades(sess_id)])
    world.seen["sessions said to agree" if agrees else "sessions not said to agree"] += 1
    if (rows := world.clerk.call(clerk.proven_trades, world.stored.url, sess_id)) is not None:
        world.referee.proven_report(sess_id, rows)


def audit(world, chance):
    world.note_trades()
    check_status(world)
    # Nobody can know of a changed table before the sync has counted it.
    if not world.referee.tampered:
        ask_about(world, world.truth.session - chance.randint(0, bool(world.truth.clearings)))


def load_files(world, sess_id):
    """Write the session's f04 and o04 as the clearing house would, and load them."""
    truth, deals = world.truth, {}
    for trade in truth.of_session("trades", sess_id):
        deals.setdefault(trade.id_deal, {})[trade.side] = trade
    lines = {"f04": [_HEADER], "o04": [_HEADER]}
    for sides in deals.values():
        one, both = next(iter(sides.values())), [sides.get("buy"), sides.get("sell")]
        came = truth.trades[one]
        cells = [one.id_deal, came.symbol, one.price, one.qty, *(t.client_code if t else "" for t in both)]
        cells += [f"{came.by.astimezone(MOSCOW):%Y/%m/%d}", *(t.fee if t else "" for t in both)]
        cells += truth.flags[one.id_deal]
        is_option = "M" in came.symbol.rpartition(".")[2]
        lines["o04" if is_option else "f04"].append(";".join(map(str, cells)))
    (folder := world.folder / "files" / str(sess_id)).mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{kind}_PZ01.csv" for kind in lines]
    for path, text in zip(paths, lines.values(), strict=True):
        path.write_text("\r\n".join([*text, ""]), "cp1251")
    done = world.command("load", *paths, "--sess-id", sess_id)
    world.verdicts.require(RIGHT, "the exchange's files load", done.returncode == 0, done.stderr)
    truth.loaded.add(sess_id)
    world.seen["sessions loaded from files"] += 1


def close_sessions(world, with_files=False):
    """The nightly job, for each cleared session that it has not closed."""
    truth = world.truth
    if not (due := sorted(truth.clearings.keys() - world.closed)):
        return
    world.backup = None
    world.catch_up()
    duty = HARMLESS if world.IS_QUIET else ALIVE
    waiting = "--mirror", "--stream=clr", "--timeout", PATIENCE
    if not world.closed:
        done = world.command("wait", "clearing_data_ready", *waiting)
        world.verdicts.require(duty, "the wait for a clearing ends", done.returncode == 0, done.stderr)
    for sess_id in due:
        if sess_id in truth.gapped:
            ask_about(world, sess_id)
        if with_files or sess_id in truth.gapped:
            load_files(world, sess_id)
            world.catch_up()
        if sess_id in truth.gapped and not truth.of_session("trades", sess_id):
            # Files with no trade prove nothing, as the manual says, so the job could only export.
            world.command("export", world.folder / "night" / "parquet")
        else:
            _run_job(world, duty, sess_id)
        world.closed.add(sess_id)
        world.seen["nightly jobs"] += 1
    world.referee.export(world.folder / "night" / "parquet", world.closed)


def _run_job(world, duty, sess_id):
    """After a fault, a job may meet a stream that is not yet proven, and is then repeated."""
    ends = []

    def passes():
        ends.append(world.clerk.call(clerk.nightly, world.stored.url, world.folder / "night", sess_id))
        return ends[-1][0] == 0

    if duty == HARMLESS:
        world.verdicts.require(
            duty, "an ordinary night's job passes in silence", passes() and not ends[0][1], ends
        )
    else:
        world.wait("the night's job passes once the sync has caught up", passes, lambda: ends[-1][1])
    world.referee.agreement(sess_id, [world.referee.session_trades(sess_id)])


def nightly(world, chance):
    close_sessions(world, with_files=chance.random() < 0.4)


def trim(world, chance):
    """The last cleared session stays, since its clearing may yet be corrected."""
    close_sessions(world)
    if len(world.closed - world.truth.trimmed) < 2:
        return
    world.backup, folder = None, world.folder / "night" / "parquet"
    world.catch_up()
    world.command("export", folder)
    done = world.command("trim", folder, "--before", max(world.closed), "--yes", "--json")
    trimmed = {one["sess_id"] for one in json.loads(done.stdout)["trimmed"]} if done.stdout else set()
    world.verdicts.require(
        HARMLESS if world.IS_QUIET else ALIVE,
        "a session that is exported and gone from the exchange is trimmed",
        min(world.closed - world.truth.trimmed) in trimmed,
        done.stderr,
    )
    world.truth.trimmed |= trimmed
    world.seen["sessions trimmed"] += len(trimmed)
    world.catch_up()
    world.referee.export(folder, world.closed)
