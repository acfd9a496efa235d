"""The faults that are the desk's own, and the passing of time."""

from collections import Counter
from contextlib import suppress

from plaza2.errors import InputError
from tests.soak.desk import terms, trading
from tests.soak.desk.ledger import quoted
from tests.soak.desk.world import LOGS, STATES
from tests.soak.duties import HONEST

# A cut takes the commands behind it along, so cuts are rare among them.
_FATES = {
    "ok": 6,
    "lose_request": 3,
    "lose_reply": 4,
    "error_before": 3,
    "error_after": 4,
    "delay": 5,
    "flood": 1,
    "cut_before": 0.3,
    "cut_after": 0.3,
}


def _fates(chance):
    fates = chance.choices(list(_FATES), list(_FATES.values()), k=40)
    delay = f"delay:{chance.uniform(0.01, terms.LONGEST_INJECTED):.3f}"
    return [delay if fate == "delay" else fate for fate in fates]


def spoiled_commands(world, chance):
    """They are counted at the end, from the exchange's record."""
    world.sim.spoil_commands(_fates(chance))


def spoiled_shell_order(world, chance):
    fates = [fate for fate in _fates(chance) if fate != "ok"]
    if world.members[world.operator].is_ready:
        world.sim.spoil_commands(fates)
        trading.shell_order(world, chance)
        # So that the strategies' commands do not take its fate.
        world.wait_for(lambda: world.court.calls[-1].outcome, 0.1)


def flood_limit(world, chance):
    world.sim.set_flood_limit(chance.randint(5, 30))
    world.exchange.troubles["flood limit"] = lambda: world.sim.set_flood_limit(3000)


def cancel_on_disconnect(world, chance):
    world.sim.cancel_on_disconnect(chance.uniform(0.01, 0.1))
    world.exchange.troubles["cancel on disconnect"] = lambda: world.sim.cancel_on_disconnect(None)
    world.faults["cancel on disconnect"] += any(
        story.state == "active" for story in world.ledger.stories.values()
    )


def too_little_money(world, chance):
    world.sim.set_money(client := chance.choice(terms.CLIENTS), 1000)
    world.exchange.troubles[f"money of {client}"] = lambda: world.sim.set_money(client, None)
    world.faults["too little money"] += 1


def late_deals(world, chance):
    """The order log is then ahead of both the deals and the positions."""
    engine, seconds = chance.choice((1, 2)), chance.uniform(0.1, 0.4)
    for stream, table in ((LOGS[engine], "user_deal"), (STATES[engine - 1], None)):
        world.sim.lag(stream, seconds, table)
        world.exchange.troubles[f"late {stream}"] = lambda s=stream, t=table: world.sim.lag(s, 0, t)
    world.faults["late deals"] += 1


def new_life_of_a_log(world, chance):
    world.sim.new_life(LOGS[chance.choice((1, 2))], keep_rows=chance.random() < 0.5)
    world.faults["new life of a log"] += 1


def new_life_of_a_state(world, chance):
    if world.sim.listeners(stream := chance.choice(STATES)):
        world.sim.new_life(stream, keep_rows=True)
        world.faults["new life of a state"] += 1


def snapshot(world, chance):
    world.sim.publish_snapshots()


def crash(world, chance):
    life = chance.choice([*world.strategies, world.operator])
    world.kill(life)
    world.start(life.post)
    world.faults["killed strategy" if life.post else "killed operator"] += 1


def _lose_log(world, life):
    world.sim.refuse(log := LOGS[life.post.engine])
    world.exchange.troubles[f"refusal of {log}"] = lambda: world.sim.refuse(log, False)
    world.sim.fail_listeners(log)
    world.faults["lost log"] += 1
    admits = world.wait_for(lambda: not world.question(life, "glance").is_valid)
    world.verdicts.require(HONEST, "an account that has lost its log is not valid", admits, life.name)


def lost_log(world, chance):
    if life := trading.some_strategy(world, chance):
        _lose_log(world, life)


def rows_missed_for_good(world, chance):
    """The strategy trades blind, and a new life then takes the rows that would have told it the result."""
    if life := trading.some_strategy(world, chance):
        _lose_log(world, life)
        trading.trade_at_once(world, chance, life)
        world.sim.step(5)
        world.wait_for(lambda: False, chance.uniform(0, 0.05))
        world.sim.new_life(LOGS[life.post.engine])
        world.faults["new life of a log"] += 1


def orderly_exit(world, chance):
    """The trader is closed with cancel_on_close while the exchange's flood control is strict."""
    reckoning(world, chance)
    if not world.ledger.is_clearing:
        life = chance.choice(world.strategies)
        trading.trade_at_once(world, chance, life)
        flood_limit(world, chance)
        call = world.call(life, "close")
        world.until("every awaited call ends", lambda: call.outcome, call)
        world.kill(life)
        world.start(life.post)


def long_outage(world, chance):
    """It lasts until an order that was given during it has been given up."""
    if life := trading.some_strategy(world, chance):
        world.sim.uplink_down()
        world.exchange.troubles["uplink"] = world.sim.uplink_up
        world.faults["long outage"] += 1
        world.until("a trader learns of a cut", lambda: not world.question(life, "glance").can_send)
        call = trading.place(world, chance, life, patience=None)
        world.until("an order that cannot be posted is given up", lambda: call.outcome, call)


def _next_event(world):
    world.exchange.advance()
    world.listen()


def next_event(world, chance):
    world.let_commands_arrive()
    _next_event(world)


def rejection_at_the_clearing(world, chance):
    stories = world.ledger.stories.values()
    if numbers := [story.numbers[-1] for story in stories if story.is_multi_day and story.state == "active"]:
        # It may have ended just now.
        with suppress(InputError):
            world.sim.reject_at_clearing(chance.choice(numbers))
            world.faults["rejection at the clearing"] += 1


def evening(world, chance):
    """On to the end of the day's trading, which on a weekday begins the clearing."""
    world.let_commands_arrive()
    while not world.ledger.is_clearing and world.exchange.next_event[0].date() == world.sim.now().date():
        _next_event(world)


def night(world, chance):
    """On to the next opening, through the clearing if it is a weekday."""
    world.let_commands_arrive()
    while True:
        is_opening = "begin" in world.exchange.next_event[1].fields
        _next_event(world)
        if is_opening:
            break
    world.seen["days"] += 1


def opening(world, chance):
    """The crowd quotes the strategies' instruments, since max_distance needs a market."""
    for _ in range(10):
        if {post.isin_id for post in terms.POSTS} <= quoted(world.sim.standing()):
            break
        world.sim.step(6)


def calm(world, chance):
    world.calm()


def audit(world, chance):
    world.audit()


def reckoning(world, chance):
    world.audit()
    if not world.ledger.is_clearing:
        world.await_calls()
    world.court.judge_commands(world.sim.commands())


def weighing(world, chance):
    objects = sum((world.question(life, "weigh").objects for life in world.strategies), Counter())
    # The limits remember the last thousand moves.
    moves = sum(
        call.request == "move" and call.life.is_limited
        for call in world.court.calls
        if call.outcome in ("done", "Rejected")
    )
    world.weights.append((world.seen["orders placed"] / 2 + moves, objects))


STEPS = (
    spoiled_commands,
    spoiled_shell_order,
    flood_limit,
    cancel_on_disconnect,
    too_little_money,
    late_deals,
    new_life_of_a_log,
    new_life_of_a_state,
    snapshot,
    crash,
    lost_log,
    rows_missed_for_good,
    orderly_exit,
    long_outage,
    next_event,
    rejection_at_the_clearing,
    evening,
    night,
    opening,
    calm,
    audit,
    reckoning,
    weighing,
)
