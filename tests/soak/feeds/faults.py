"""The campaign's steps: what befalls the lines and the exchange, and when the recording is read."""

from tests.soak.feeds.lines import BOTH, DELAY, LAG, LOSE, REPEAT, Trouble
from tests.soak.feeds.market import SECOND, TRADED
from tests.soak.feeds.truth import FOREVER, LOG, SNAPSHOTS, STREAMS, TRADES


def _on_the_lines(name, effect, *, packets=(1, 1), by=(0, 0), streams=None, both=False):
    """`packets` and `by` are ranges. With no `streams`, it hits one."""

    def step(world, chance):
        if not world.bad_feeds or (both and world.harmless):
            return
        others = (SNAPSHOTS, TRADES) if world.market.protocol == "spb" else (SNAPSHOTS,)
        hit = streams or (chance.choice((LOG, LOG, *others)),)
        feeds = BOTH if both else (chance.choice(world.bad_feeds),)
        if not world.harmless:
            world.disturb()
        world.lines.troubles.append(
            Trouble(name, effect, hit, feeds, chance.randint(*packets), chance.randint(*by))
        )
        world.trade(chance.randint(0, 2))

    return step


def trade(world, chance):
    world.trade(chance.randint(1, 20))


def heartbeat(world, chance):
    world.market.heartbeat()


def definitions(world, chance):
    world.market.definitions()


def recover(world, chance):
    world.recover()


def _restate(world, last_valid, chance):
    """The manual does not say whether SIMBA's EmptyBook ends a transaction of its own, so it may."""
    alone = chance.random() < 0.5
    world.market.empty_book(last_valid, finished=alone or not world.market.has_orders)
    if alone and chance.random() < 0.5:
        world.market.heartbeat()
    world.judge()
    world.market.orders_again()


def night(world, chance):
    world.sleep()
    if world.market.protocol == "simba":
        _restate(world, 0, chance)
    elif world.market.protocol == "fast":
        world.market.empty_book()
    world.market.definitions()
    world.trade(1)


def night_unrecorded(world, chance):
    """The recorder comes back at a number below or above the last that it had."""
    if world.harmless:
        return
    last = world.market.number
    world.lines.troubles.append(down := Trouble("recorder down across a reset", LOSE, STREAMS, BOTH, FOREVER))
    night(world, chance)
    world.trade(chance.randint(0, 20))
    if last < 400 and chance.random() < 0.7:
        goal = last + chance.randint(-2, 3)
        while world.market.number < goal:
            world.market.heartbeat()
    world.lines.troubles.remove(down)


def empty_book(world, chance):
    """SIMBA's clearing, FAST's call to take the snapshots, or SPB's restart."""
    if world.market.protocol == "fast":
        world.disturb()
        world.market.empty_book()
    else:
        world.market.drop_orders(chance.choice(TRADED))
    world.faults["EmptyBook"] += 1


def exchange_fails(world, chance):
    """SIMBA voids a transaction that it did not finish."""
    if (market := world.market).protocol != "simba":
        return
    world.disturb()
    last_valid, doomed = market.number, market.begin_doomed_trade(chance.choice(TRADED))
    world.truth.voided[doomed] = market.now
    _restate(world, last_valid, chance)
    world.faults["transaction voided"] += 1


def message_missing(world, chance):
    """The next message of its instrument shows it, by its RptSeq."""
    if world.harmless or (market := world.market).protocol == "spb":
        return
    world.disturb()
    world.lines.mend()
    market.quote(item := chance.choice(TRADED))
    market.hide(item, chance, counted=True)
    hidden = market.logged
    for _ in range(chance.randint(0, 5)):
        market.snapshot_packet()
    market.quote(item)
    world.truth.blind_spots.append((item.isin_id, hidden, market.logged))
    world.faults["message missing, RptSeq jumps"] += 1


def message_missing_without_a_trace(world, chance):
    """Only a snapshot shows it. On SPB a later update of the level could hide it for good, so none comes."""
    if world.harmless:
        return
    world.disturb()
    world.settle()
    (market := world.market).hide(item := chance.choice(TRADED), chance, counted=False)
    hidden, goal = market.logged, market.cycles + 2
    while market.cycles < goal:
        if market.protocol != "spb":
            market.trade()
        market.snapshot_packet()
    market.heartbeat()
    world.truth.blind_spots.append((item.isin_id, hidden, market.logged))
    world.faults["message missing, no trace"] += 1


def log_dead_for_minutes(world, chance):
    if world.harmless:
        return
    world.disturb()
    world.lines.drain()
    world.lines.troubles.append(dead := Trouble("log dead for minutes", LOSE, (LOG,), BOTH, FOREVER))
    world.trade(chance.randint(1, 5))
    world.lines.drain()
    world.poll()
    world.market.wait(chance.randint(66, 300) * SECOND)
    world.trade(chance.randint(1, 20))
    world.judge()
    world.lines.troubles.remove(dead)


def _latest(world, chance):
    """A recording that began a while ago. With one good feed, it lacks nothing after its first packet."""
    frames = world.lines.frames[-chance.randint(400, 900) :]
    if not world.harmless:
        return frames
    return [frame for frame in world.lines.frames if frame.packet.time >= frames[0].packet.time]


def read_the_latest(world, chance):
    frames = _latest(world, chance)
    if sum(frame.packet.stream == LOG for frame in frames) > 20:
        world.read_back(frames, chance)


def read_in_turn(world, chance):
    if len(frames := _latest(world, chance)) > 20:
        world.read_in_turn(frames, chance)


_PLAIN = (
    trade,
    heartbeat,
    definitions,
    recover,
    night,
    night_unrecorded,
    empty_book,
    exchange_fails,
    message_missing,
    message_missing_without_a_trace,
    log_dead_for_minutes,
    read_the_latest,
    read_in_turn,
)
STEPS = {step.__name__: step for step in _PLAIN} | {
    "loss": _on_the_lines("loss on one feed", LOSE),
    "loss_on_both": _on_the_lines("loss on both feeds", LOSE, both=True),
    "burst": _on_the_lines("burst on one feed", LOSE, packets=(2, 12)),
    "burst_on_both": _on_the_lines("burst on both feeds", LOSE, packets=(2, 30), both=True),
    "lag": _on_the_lines("lag of one feed", LAG, packets=(1, 40), by=(1, 90), streams=STREAMS),
    "reordering": _on_the_lines("reordering on one feed", DELAY, by=(1, 20)),
    "reordering_on_both": _on_the_lines("reordering on both feeds", DELAY, by=(1, 20), both=True),
    "repeat": _on_the_lines("repeat", REPEAT, packets=(1, 3), by=(0, 60)),
    "feed_dead": _on_the_lines("one feed dead", LOSE, packets=(50, 300), streams=STREAMS),
    "log_dead": _on_the_lines("log dead", LOSE, packets=(30, 100), streams=(LOG,), both=True),
    "snapshots_dead": _on_the_lines(
        "snapshots dead", LOSE, packets=(30, 100), streams=(SNAPSHOTS,), both=True
    ),
}
