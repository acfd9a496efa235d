"""The desk's judge. It holds what plaza2 said, and what the exchange got, against the ledger."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

from tests.soak.desk.ledger import Resting, engine_of, quoted
from tests.soak.desk.terms import BROKER, MAX_POSITION, OPERATOR
from tests.soak.duties import ALIVE, HARMLESS, HONEST, RIGHT

# The outcomes which promise that the exchange has not acted, and never will.
UNSENT = ("LimitBreached", "InputError", "withdrawn", "not made")
DENIALS = (*UNSENT, "NotSent", "Rejected", "Flooded")
NEVER_PLACED = "an order that is called not placed is never placed"
NEVER_MOVED = "a move that is called not made is never made"
GONE = "an order that is called ended stands no more"
ANSWERED = "every command is sent and answered"
BARRED = "no order or move goes out during a halt"
HALTED = "a halt that has completed leaves no order"


@dataclass(eq=False)
class Life:
    """One process of a strategy or of the operator, from its start to its kill."""

    name: str
    post: object = None
    is_limited: bool = False
    # The ledger's place at its start, and that up to which it is known to have seen everything.
    born_at: int = 0
    seen_to: int = 0
    # The tags of the orders that it has placed or adopted, and of those which it still follows.
    taken: set = field(default_factory=set)
    followed: dict = field(default_factory=dict)
    fills: set = field(default_factory=set)
    is_halted: bool = False


@dataclass(eq=False)
class Call:
    life: Life = field(repr=False)
    request: str
    details: dict
    seen_to: int
    day: int
    # How many audits had been made.
    audit: int
    # The orders that a halt must end.
    tags: frozenset = field(default=frozenset(), repr=False)
    # Whether a limit must refuse it, and whether a halt must.
    is_forbidden: bool = False
    is_barred: bool = False
    # As it was made: what its client offered on its side and could come to hold, and the engine's orders.
    offered: int = 0
    reach: int = 0
    open_orders: int = 0
    outcome: str | None = None
    text: str = ""


class Judge:
    def __init__(self, verdicts, seen, ledger, is_quiet):
        self.ledger, self.calls, self.open_calls = ledger, [], {}
        self._require, self._seen, self._is_quiet = verdicts.require, seen, is_quiet
        # By tag: the call that placed the order, and then those that moved it.
        self.history = {}
        # By tag, or by tag and price: the rule that the exchange's adding such an order would break.
        self._ruled_out = {}
        self._by_ext_id, self._answered = {}, set()
        # Each order or move that added to what the login offers: its place, its author, the order, how much.
        self._growths = []
        self._rest_before_move, self._quoted = 0, set()
        # The instrument, the beginning and the end of each halt, by the monotonic clock.
        self._halts = []

    # What the world does.

    def note_call(self, life, request, details, is_forbidden=False):
        """Returns the call's number."""
        call = Call(life, request, details, life.seen_to, self.ledger.day, self._seen["audits"])
        call.is_forbidden = is_forbidden
        if request in ("place", "add"):
            self.history[details["tag"]] = [call]
            self._by_ext_id[details["ext_id"]] = call
            life.taken.add(details["tag"])
        if request == "place":
            life.followed[details["tag"]] = None
        elif request == "move":
            self.history[details["tag"]].append(call)
        elif request in ("halt", "close"):
            call.tags = frozenset(life.taken)
        if request in ("place", "move"):
            call.is_barred, call.reach = life.is_halted, self.ledger.reach(*self._side_of(call))
            call.offered = self.ledger.offered(*self._side_of(call))
            call.open_orders = len(self.ledger.on_engine(life.post.engine))
        self.open_calls[len(self.calls)] = call
        self.calls.append(call)
        return len(self.calls) - 1

    def note_halt(self, life):
        """All that it posted before the halt has reached the exchange."""
        life.is_halted = True
        self._halts.append([life.post.isin_id, time.monotonic(), math.inf])

    def note_resumption(self, life):
        life.is_halted = False
        for halt in self._halts:
            if halt[0] == life.post.isin_id:
                halt[2] = min(halt[2], time.monotonic())

    def note_death(self, life):
        self.open_calls = {n: call for n, call in self.open_calls.items() if call.life is not life}
        if life.is_halted:
            self.note_resumption(life)

    # What the exchange does.

    def note_book(self, standing):
        self._quoted = quoted(standing)

    def read(self, entry):
        is_ours = entry.get("comment") in self.history
        story = self.ledger.stories.get(entry["comment"]) if is_ours else None
        is_new = entry["what"] == "added" and not self.ledger.is_clearing
        if is_ours and is_new and not entry["is_move"]:
            self._require(RIGHT, "no order is doubled", story is None, lambda: self._about(entry["comment"]))
        if is_ours and entry["what"] == "deleted":
            self._rest_before_move = entry["qty"]
        self.ledger.read(entry, is_ours)
        if is_ours and entry["what"] == "added":
            for key in (tag := entry["comment"], (tag, entry["price"])):
                if rule := self._ruled_out.get(key):
                    self._require(HONEST, rule, False, self._about(tag))
        if is_new:
            self._judge_growth(entry, is_ours)
        self._seen["own deals"] += entry["what"] == "deal"

    def _judge_growth(self, entry, is_ours):
        order, call, more = Resting.of(entry), None, entry["rest"]
        if is_ours:
            calls, story = self.history[tag := entry["comment"]], self.ledger.stories[tag]
            call = next(call for call in calls if call.details["price"] == order.price)
            more -= self._rest_before_move if entry["is_move"] else 0
            self._seen["moves made" if entry["is_move"] else "orders placed"] += 1
            self._require(RIGHT, BARRED, not call.is_barred, lambda: self._about(tag))
            largest = max(call.details["qty"] or 0 for call in calls)
            holds = story.filled + order.rest <= largest
            self._require(RIGHT, "a move never refills an order", holds, lambda: self._about(tag))
        self._growths.append((self.ledger.place, call and call.life, order, max(0, more)))
        if call and call.life.is_limited:
            self._judge_limits(call, order, more, is_move=entry["is_move"])

    def _judge_limits(self, call, order, more, is_move):
        """Other people's orders count only once the log shows them, so those it may lack are left out."""
        post, about = call.life.post, lambda: self._about(call.details["tag"])
        self._require(RIGHT, "no order passes a limit on its price or value", not call.is_forbidden, about)
        unseen = [
            (other, qty)
            for place, author, other, qty in self._growths
            if place > call.seen_to and author is not call.life and engine_of(other.isin_id) == post.engine
        ]
        if more > 0:
            reach = self.ledger.reach(*order[1:4]) - sum(n for other, n in unseen if other[1:4] == order[1:4])
            self._require(
                RIGHT, "no order passes max_position", reach <= MAX_POSITION, lambda: f"{reach}: {about()}"
            )
        if post.max_open_orders and not is_move:
            count = len(self.ledger.on_engine(post.engine)) - len(unseen)
            self._require(RIGHT, "no order passes max_open_orders", count <= post.max_open_orders, about)

    def _side_of(self, call):
        order = self.history[call.details["tag"]][0].details
        return BROKER + order["client"], order["isin_id"], order["side"]

    def _may_reach_a_limit(self, call):
        """In a quiet run nothing is on its way before a step, so its first call is judged exactly.

        For a later call an order may count twice: as it waits for its reply and stands in the log already,
        or as it stands in the log and has traded in FORTS_POS_REPL.
        """
        step = [one for one in self.calls if (one.life, one.audit) == (call.life, call.audit)]
        orders = [one for one in step if one.request in ("place", "move")]
        if call is step[0]:
            more, more_orders = call.details["qty"] or 0, 1
        else:
            same_side = (one for one in orders if self._side_of(one) == self._side_of(call))
            more, more_orders = (
                call.offered + 2 * sum(one.details["qty"] or 0 for one in same_side),
                2 * len(orders),
            )
        most_orders = call.life.post.max_open_orders or math.inf
        return (
            call.is_forbidden
            or call.reach + more > MAX_POSITION
            or call.open_orders + more_orders > most_orders
        )

    def judge_commands(self, commands):
        """Given all that the exchange has got."""
        posts = Counter()
        for command in commands:
            fields = command["fields"]
            if command["name"].endswith("AddOrder") and command["fate"] != "flood":
                posts[fields["comment"]] += 1
            if "Del" not in command["name"] and not fields.get("comment", "").startswith(OPERATOR):
                halts = (halt[1:] for halt in self._halts if halt[0] == fields["isin_id"])
                is_barred = any(began < command["time"] < ended for began, ended in halts)
                self._require(RIGHT, BARRED, not is_barred, command)
        twice = [tag for tag, times in posts.items() if times > 1]
        self._require(RIGHT, "no order is posted twice", not twice, twice)
        if self._is_quiet:
            asked = sum(call.details.get("orders", 1) for call in self.calls if call.outcome not in UNSENT)
            self._require(
                HARMLESS,
                "only what was asked for is sent",
                len(commands) <= asked,
                f"{len(commands)} commands for {asked} wishes",
            )

    # What plaza2 says. The ledger has been read since it was said.

    def hear(self, life, word):
        getattr(self, f"_hear_{word.what}")(life, word)

    def _hear_crash(self, life, word):
        self._require(ALIVE, "no thread or command crashes", False, f"{life.name}: {word.text}")

    def _hear_warning(self, life, word):
        if "Traceback" in word.text or "session has stopped" in word.text:
            self._hear_crash(life, word)
        if self._is_quiet:
            self._require(HARMLESS, "nothing is logged as a warning", False, f"{life.name}: {word.text}")

    def _hear_adopted(self, life, word):
        life.taken.add(word.tag)
        life.followed[word.tag] = None
        self._seen["orders adopted"] += 1

    def _hear_fill(self, life, word):
        is_new = self.ledger.deal_places.get(word.deal, 0) > life.born_at
        self._require(HONEST, "a fill that is called new is a deal since the start", is_new, word.deal)
        self._require(RIGHT, "a fill is told once", word.deal not in life.fills, word.deal)
        life.fills.add(word.deal)

    def _hear_outcome(self, life, word):
        call = self.open_calls.pop(word.call)
        call.outcome, call.text, tag = word.outcome, word.text, call.details.get("tag")
        story, about = self.ledger.stories.get(tag), lambda: self._about(tag)
        self._seen[f"{call.request}: {word.outcome}"] += 1
        match call.request, word.outcome:
            case "place", "done":
                self._require(HONEST, "an order that is called placed was placed", story, about)
            case "place", outcome if outcome in DENIALS:
                self._deny_order(tag)
                if outcome in ("LimitBreached", "InputError"):
                    life.followed.pop(tag, None)
            case "place", _:
                is_lost = self.ledger.day > self._day_seen(call)
                self._require(ALIVE, "an order stays unknown only if its log was lost", is_lost, about)
            case "move", "done":
                holds = story and call.details["price"] in story.prices
                self._require(HONEST, "a move that is called made was made", holds, about)
            case "move", outcome if outcome in DENIALS:
                self._ruled_out[tag, call.details["price"]] = NEVER_MOVED
                holds = not (story and call.details["price"] in story.prices)
                self._require(HONEST, NEVER_MOVED, holds, about)
            case "cancel", "done":
                self._call_gone(tag, word, GONE)
            case "halt" | "close", outcome:
                self._require(ALIVE, "a halt completes", outcome == "done", word.text)
                for halted in call.tags:
                    self._call_gone(halted, word, HALTED)
        if self._is_quiet:
            self._judge_quiet_outcome(call)

    def _judge_quiet_outcome(self, call):
        tag = call.details.get("tag")
        if call.outcome == "LimitBreached":
            # With no market's price, max_distance cannot be judged.
            holds = self._may_reach_a_limit(call) or call.life.post.isin_id not in self._quoted
            self._require(HARMLESS, "a limit refuses only what would pass it", holds, call)
        elif call.outcome in ("NotSent", "CommandError"):
            # A fill or a cancel may come before a move, and a cancel before its order has been posted.
            is_cancelled = any(one.request == "cancel" and one.details["tag"] == tag for one in self.calls)
            self._require(HARMLESS, ANSWERED, call.is_barred or call.request == "move" or is_cancelled, call)
        else:
            self._require(HARMLESS, ANSWERED, call.outcome in ("done", "Rejected", "not made"), call)

    def _day_seen(self, call):
        return self.ledger.day_at(call.seen_to)

    def _hear_ended(self, life, word):
        life.followed.pop(tag := word.tag, None)
        story, about = self.ledger.stories.get(tag), lambda: f"{word.state} {word.filled}: {self._about(tag)}"
        self._seen[f"ended: {word.state}"] += 1
        self._require(ALIVE, "an order is followed to its end", not word.error, word.error)
        self._call_gone(tag, word, GONE)
        if word.state == "unknown":
            is_lost = self.ledger.day > self._day_seen(self.history[tag][0])
            self._require(ALIVE, "an order stays unknown only if its log was lost", is_lost, about)
            holds = word.filled <= (story.filled if story else 0)
        elif story is None:
            holds = (word.state, word.filled) == ("cancelled", 0)
        else:
            is_rejected = story.is_multi_day and (story.state, word.state) == ("expired", "cancelled")
            # Fills under an earlier number are in no stream that a process born after their log can read.
            is_older = self.ledger.day_at(life.born_at) > self._day_seen(self.history[tag][0])
            is_short = is_older and len(story.numbers) > 1 and word.filled < story.filled
            holds = (word.state == story.state or is_rejected) and (word.filled == story.filled or is_short)
        self._require(HONEST, "an order ended as it is said to have", holds, about)
        if self._is_quiet:
            self._require(HARMLESS, "no order's end is unknown", word.state != "unknown", about)
        if word.state == "filled":
            order = self.history[tag][0].details
            key = BROKER + order["client"], order["isin_id"]
            holds = word.positions.get(key, 0) in self.ledger.positions_since(key, story.filled_at)
            self._require(RIGHT, "an order that says filled is in the position", holds, about)

    def _hear_exit(self, life, word):
        call = self.open_calls.pop(word.call)
        call.outcome, tag = f"exit {word.code}", call.details["tag"]
        story = self.ledger.stories.get(tag)
        self._seen[f"order {call.request}: {call.outcome}"] += 1
        if call.request == "add" and word.code == 0:
            holds = story and story.numbers[0] == word.order_id
            self._require(HONEST, "exit 0 names the order that was placed", holds, lambda: self._about(tag))
        elif call.request == "add" and word.code != 4:
            self._deny_order(tag)
        elif word.code == 0:
            self._call_gone(tag, word, GONE)
        if self._is_quiet:
            self._require(HARMLESS, ANSWERED, word.code in (0, 3), call)

    def _hear_repeated(self, life, word):
        self._require(RIGHT, "the journal refuses an unsettled order's repeat", word.code == 2, word)

    def _hear_checked(self, life, word):
        tag, found = self._by_ext_id[word.ext_id].details["tag"], (word.result or {}).get("found")
        self._seen[f"order check: {({True: 'found', False: 'absent', None: 'not known'})[found]}"] += 1
        self._require(
            HONEST, "a check exits 0 just when it knows", (word.code == 0) == (found is not None), word
        )
        if found:
            story = self.ledger.stories.get(tag)
            holds = story and all(order["order_id"] in story.numbers for order in word.result["orders"])
            self._require(HONEST, "a check finds the order that was placed", holds, lambda: self._about(tag))
        elif found is False:
            self._deny_order(tag)
        if found is not None:
            self._answered.add(word.ext_id)

    def _hear_journal(self, life, word):
        left = word.unsettled - self.hopeless()
        self._require(ALIVE, "a check settles an order whose log is whole", not left, left)
        for ext_id, call in self._by_ext_id.items():
            if call.outcome == "exit 4" and call.request == "add":
                holds = ext_id in word.unsettled | self._answered or call.life is not life
                self._require(HONEST, "the journal keeps an unknown order until it is checked", holds, call)

    def hopeless(self):
        """The ext_ids of the orders whose rows a night or a new life may have removed."""
        return {ext_id for ext_id, call in self._by_ext_id.items() if call.day < self.ledger.day}

    def _deny_order(self, tag):
        self._ruled_out[tag] = NEVER_PLACED
        self._require(HONEST, NEVER_PLACED, tag not in self.ledger.stories, lambda: self._about(tag))

    def _call_gone(self, tag, word, rule):
        self._ruled_out.setdefault(tag, rule)
        story = self.ledger.stories.get(tag)
        holds = story is None or (story.state != "active" and story.changed_at <= word.time)
        self._require(HONEST, rule, holds, lambda: self._about(tag))

    def judge_view(self, life, view):
        """A valid account may be late, but no later than its heartbeat, and what it shows has been true."""
        if not view.is_valid:
            return
        ledger, engine = self.ledger, life.post.engine
        self._require(
            HONEST,
            "a valid account has the orders of a moment since its heartbeat",
            ledger.stood(engine, view.orders, life.seen_to, view.complete_to),
            lambda: f"{life.name} differs from the present in {view.orders ^ ledger.on_engine(engine)}",
        )
        for key in ((BROKER + client, life.post.isin_id) for client in ("A01", "A02", "007")):
            held, true = view.positions.get(key, 0), ledger.positions_since(key, life.seen_to)
            self._require(
                HONEST, "a valid account has positions that were true", held in true, (key, held, true)
            )

    def differences(self, life, view, standing, money):
        """By rule, how a current account differs from the exchange. Each is empty if it does not."""
        ledger, engine = self.ledger, life.post.engine
        orders = {Resting.of(order) for order in standing["orders"] if order["client_code"]}
        orders = {order for order in orders if engine_of(order.isin_id) == engine}
        positions = {item for item in standing["positions"].items() if engine_of(item[0][1]) == engine}
        deals = Counter(deal for deal in ledger.todays_deals if engine_of(deal.isin_id) == engine)
        numbers = {n: [self._story_of(n).numbers[-1]] for n in view.found}
        found = {
            # During a clearing the old session's orders still show.
            "the orders equal the exchange's": not ledger.is_clearing and view.orders ^ orders,
            "the positions equal the exchange's": set(view.positions.items()) ^ positions,
            "the fills equal the day's deals": Counter(view.fills) != deals
            and (set(view.fills) ^ set(deals),),
            "an ext_id finds its order all day": view.found != numbers and (view.found, numbers),
        }
        if view.funds is not None:
            true = _funds(*money())
            found["the funds equal the exchange's"] = view.funds != true and (view.funds, true)
        return found

    def ext_ids_to_find(self, life):
        """Those of the first and the last few orders of today in its instrument, whoever gave them."""
        calls = (call for n, call in self._by_ext_id.items() if n and call.day == self.ledger.day)
        here = (call.details for call in calls if call.details["isin_id"] == life.post.isin_id)
        placed = [order["ext_id"] for order in here if order["tag"] in self.ledger.stories]
        return {*placed[:4], *placed[-4:]}

    def awaited(self, lives):
        """The calls that have not ended, and the orders that have ended without their followers' knowing."""
        stories = self.ledger.stories
        tags = (tag for life in lives for tag in life.followed)
        ended = [tag for tag in tags if tag not in stories or stories[tag].state not in ("active", "carried")]
        return [*self.open_calls.values(), *map(self._about, ended)]

    def _story_of(self, ext_id):
        return self.ledger.stories[self._by_ext_id[ext_id].details["tag"]]

    def _about(self, tag):
        calls = "".join(f"\n  {call}" for call in self.calls if call.details.get("tag") == tag)
        return f"{tag} is {self.ledger.stories.get(tag)} on day {self.ledger.day}, after:{calls}"


def _funds(limits, gains):
    """From the rows of FORTS_PART_REPL and of each engine's FORTS_VM_REPL."""
    return {
        row["client_code"]: (
            row["money_amount"],
            row["money_free"],
            row["money_blocked"],
            sum((gain["vm"] for gain in gains if gain["client_code"] == row["client_code"]), Decimal(0)),
        )
        for row in limits
        if not row["client_code"].endswith("000")
    }
