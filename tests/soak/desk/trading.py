"""The steps in which the strategies, the operator and the crowd trade."""

from datetime import timedelta

from tests.soak.desk import terms
from tests.soak.desk.ledger import BUY, SELL
from tests.soak.duties import HONEST


def some_strategy(world, chance):
    """One that has started, or None."""
    life = chance.choice(world.strategies)
    return life if world.members[life].is_ready else None


def _new_order(world, chance, post, author):
    side, number = chance.choice((BUY, SELL)), next(world.numbers)
    away = chance.randint(-3, 8) * post.step
    return {
        "tag": f"{author} {number}",
        "ext_id": number,
        "isin_id": post.isin_id,
        "client": chance.choice(terms.CLIENTS),
        "side": side,
        "qty": chance.randint(1, 6),
        "price": post.price - away if side == BUY else post.price + away,
    }


def _patience(world, chance):
    return chance.uniform(0, 0.1) if chance.random() < 0.15 and not world.is_quiet else None


def place(world, chance, life, is_forbidden=False, **changes):
    order = _new_order(world, chance, life.post, life.name) | {"kind": "DAY"}
    # Without one of the user's, plaza2 makes the ext_id.
    order["ext_id"] = chance.choice((order["ext_id"], None))
    match chance.randrange(10):
        case 0:
            order["kind"] = "IOC"
        case 1:
            order |= {"visible": 2, "qty": order["qty"] + 2}
        case 2 | 3:
            order["expires"] = world.exchange.clock.now().date() + timedelta(chance.choice((0, 30, 30)))
    return world.call(life, "place", is_forbidden, **order | {"patience": _patience(world, chance)} | changes)


def _followed(life, chance):
    return chance.choice(list(life.followed)[-8:] if chance.random() < 0.6 else list(life.followed))


def _move(world, chance, life, tag):
    """Each price is new to the order, so that the judge can tell which move was made."""
    calls, post = world.court.history[tag], life.post
    prices = {post.price + steps * post.step for steps in range(-8, 9)}
    if prices := sorted(prices - {call.details["price"] for call in calls}):
        qty = None if "visible" in calls[0].details else chance.choice((None, chance.randint(1, 9)))
        world.call(
            life, "move", tag=tag, price=chance.choice(prices), qty=qty, patience=_patience(world, chance)
        )


def order(world, chance):
    if life := some_strategy(world, chance):
        place(world, chance, life)


def move(world, chance):
    if (life := some_strategy(world, chance)) and life.followed:
        _move(world, chance, life, _followed(life, chance))


def cancel(world, chance):
    if (life := some_strategy(world, chance)) and life.followed:
        world.call(life, "cancel", tag=_followed(life, chance))


def trade_at_once(world, chance, life):
    """Orders, moves and cancels that do not wait for each other."""
    for _ in range(chance.randint(6, 20)):
        if (kind := chance.random()) < 0.45 or not life.followed:
            place(world, chance, life)
        elif kind < 0.75:
            _move(world, chance, life, _followed(life, chance))
        else:
            world.call(life, "cancel", tag=_followed(life, chance))


def burst(world, chance):
    if life := some_strategy(world, chance):
        trade_at_once(world, chance, life)


def one_sided_burst(world, chance):
    """More than the limits allow, far enough from the market to rest."""
    if life := some_strategy(world, chance):
        post, client, qty = life.post, chance.choice(terms.CLIENTS), chance.choice((1, 6, 6))
        for _ in range(2 + terms.MAX_POSITION // qty):
            place(
                world,
                chance,
                life,
                client=client,
                side=BUY,
                qty=qty,
                visible=None,
                price=post.price - 20 * post.step,
            )
        world.call(life, "cancel_all", client=client)


def slip_of_the_finger(world, chance):
    life = next(life for life in world.strategies if life.is_limited)
    if world.members[life].is_ready:
        post = life.post
        far = post.price + post.price // 20 // post.step * post.step
        slips = (
            {"price": far, "side": SELL},
            {"price": post.price + post.step / 2},
            {"qty": 2 * terms.LARGEST_QTY},
        )
        place(world, chance, life, is_forbidden=True, **chance.choice(slips))


def mass_cancel(world, chance):
    if life := some_strategy(world, chance):
        world.call(life, "cancel_all", client=chance.choice(terms.CLIENTS))


def _halt(world, life, everything):
    orders = world.ledger.on_engine(life.post.engine) if everything else life.followed
    call = world.call(life, "halt", everything=everything, noted={"orders": len(orders)})
    world.question(life, "glance")
    # The exchange reads what waits in its sockets before it takes a second request.
    world.listen()
    world.court.note_halt(life)
    return call


def halt(world, chance):
    """The strategy goes on giving orders, which must be refused."""
    if (life := some_strategy(world, chance)) and not life.is_halted:
        _halt(world, life, everything=False)
        place(world, chance, life)


def clear_the_desk(world, chance):
    """For quiet runs, in which nobody else places an order meanwhile."""
    for life in world.strategies:
        call = _halt(world, life, everything=True)
        world.until("every awaited call ends", lambda call=call: call.outcome, call)
        left = world.ledger.on_engine(life.post.engine)
        world.verdicts.require(HONEST, "a halt of everything leaves nobody's order", not left, left)


def resume(world, chance):
    for life in world.strategies:
        if life.is_halted:
            world.court.note_resumption(life)
            world.members[life].ask("resume")


def adopt(world, chance):
    """An order of a strategy that has crashed may arrive after its successor has started."""
    if life := some_strategy(world, chance):
        world.members[life].ask("adopt")


def look(world, chance):
    if life := some_strategy(world, chance):
        world.look(life)


def crowd(world, chance):
    world.sim.step(chance.randint(1, 12))


def _in_the_shell(world, request, **details):
    if (member := world.members[world.operator]).is_ready:
        member.is_ready = False
        world.call(world.operator, request, **details)


def shell_order(world, chance):
    _in_the_shell(world, "add", **_new_order(world, chance, chance.choice(terms.POSTS), terms.OPERATOR))


def shell_cancel(world, chance):
    """Of anybody's order."""
    if tags := [tag for tag, story in world.ledger.stories.items() if story.state == "active"]:
        first = world.court.history[tag := chance.choice(tags)][0].details
        where = {"isin_id": first["isin_id"], "client": first["client"]}
        _in_the_shell(
            world, "cancel", order_id=world.ledger.stories[tag].numbers[-1], noted={"tag": tag}, **where
        )


STEPS = (
    order,
    move,
    cancel,
    burst,
    one_sided_burst,
    slip_of_the_finger,
    mass_cancel,
    halt,
    clear_the_desk,
    resume,
    adopt,
    look,
    crowd,
    shell_order,
    shell_cancel,
)
