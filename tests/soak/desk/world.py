"""One run of the desk: the exchange, two strategies and an operator, and the ways of watching them."""

import itertools
import time
from collections import Counter
from contextlib import ExitStack
from multiprocessing.connection import wait

from tests.soak import steps
from tests.soak.desk import shell, strategy, terms
from tests.soak.desk.judge import Judge, Life
from tests.soak.desk.ledger import Ledger
from tests.soak.desk.member import Member
from tests.soak.duties import ALIVE, HARMLESS, RIGHT
from tests.soak.exchange import Exchange

LOGS = {1: "FORTS_TRADE_REPL", 2: "FORTS_TRADE_REPL_MATCH2"}
SNAPSHOTS = ("FORTS_USERORDERBOOK_REPL", "FORTS_USERORDERBOOK_REPL_MATCH2")
GAINS = ("FORTS_VM_REPL", "FORTS_VM_REPL_MATCH2")
STATES = (
    "FORTS_POS_REPL",
    "FORTS_POS_REPL_MATCH2",
    "FORTS_COMMON_REPL",
    "FORTS_COMMON_REPL_MATCH2",
    "FORTS_PART_REPL",
    "FORTS_REFDATA_REPL",
    *GAINS,
)
HEARTBEAT_SECONDS = 0.1
# These fill a store of fixed size, which a run is too short to fill: proofs, the rate's slots, templates.
BOUNDED = ("Proven", "Slot", "OrderTemplate")


class Desk(steps.World, ExitStack):
    """The strategy on `limited_engine` has limits, and the other follows the funds."""

    def __init__(self, seed, folder, limited_engine, is_quiet):
        steps.World.__init__(self)
        ExitStack.__init__(self)
        self.is_quiet, self._limited_engine, self._folder, self._seed = is_quiet, limited_engine, folder, seed
        self._timing = terms.UNHURRIED if is_quiet else terms.HURRIED
        self.members, self.numbers, self._answers = {}, itertools.count(1), {}
        # For each morning: how far a kind of object may have grown by then, and the strategies' objects.
        self.weights = []

    def __enter__(self):
        with ExitStack() as undo:
            undo.push(self)
            self.exchange = self.enter_context(Exchange(self._seed, [*LOGS.values(), *SNAPSHOTS, *STATES]))
            self.sim = self.exchange.sim
            self.sim.set_heartbeats(HEARTBEAT_SECONDS)
            self.sim.chronicle()
            self.ledger = Ledger(self.sim.standing(), self.sim.trades())
            self.court = Judge(self.verdicts, self.seen, self.ledger, self.is_quiet)
            self.callback(lambda: [member.kill() for member in self.members.values()])
            for post in (*terms.POSTS, None):
                self.start(post)
            self.audit()
            self._openings = self._count_openings()
            undo.pop_all()
        return self

    @property
    def strategies(self):
        return sorted((life for life in self.members if life.post), key=lambda life: life.post.engine)

    @property
    def operator(self):
        return next(life for life in self.members if not life.post)

    def start(self, post):
        """A strategy, or with no post the operator."""
        clock, urls = self.exchange.clock, self.sim.urls
        if post:
            is_limited, place = post.engine == self._limited_engine, self.ledger.place
            life = Life(post.name, post, is_limited, born_at=place, seen_to=place)
            arguments = strategy.main, clock, urls, post, life.is_limited
        else:
            life = Life(terms.OPERATOR)
            arguments = shell.main, clock, self._folder, urls, str(self._folder / "orders.journal")
        self.members[life] = Member(*arguments, self._timing)

    def kill(self, life):
        words = self.members.pop(life).kill()
        self._hear([(life, word) for word in words if word.what != "ready"])
        self.court.note_death(life)

    def call(self, life, request, is_forbidden=False, noted=None, **details):
        """`noted` are details that only the judge needs."""
        number = self.court.note_call(life, request, details | (noted or {}), is_forbidden)
        self.members[life].ask(request, call=number, **details)
        return self.court.calls[number]

    def question(self, life, request, **details):
        self.members[life].ask(request, **details)
        self.until("a strategy answers", lambda: life in self._answers, life.name)
        return self._answers.pop(life)

    def listen(self, seconds=0):
        """Judge all that has been said and done, after waiting so long at most for a word."""
        wait([member.pipe for member in self.members.values()], seconds)
        words = []
        for life, member in self.members.items():
            try:
                words += [(life, word) for word in member.words()]
            except (EOFError, OSError):
                self.verdicts.require(ALIVE, "no process ends by itself", False, life.name)
        self._hear(words)

    def _hear(self, words):
        for entry in self.sim.chronicle():
            self.court.read(entry)
        for life, word in words:
            if word.what == "answer":
                self._answers[life] = word
            elif word.what == "ready":
                self.members[life].is_ready = True
            else:
                self.court.hear(life, word)

    def wait_for(self, condition, seconds=terms.PATIENCE):
        deadline = time.monotonic() + seconds
        while not (holds := condition()) and time.monotonic() < deadline:
            self.listen(0.02)
        return holds

    def until(self, rule, condition, detail=""):
        self.verdicts.require(ALIVE, rule, self.wait_for(condition), detail)

    def look(self, life, **details):
        self.court.judge_view(life, view := self.question(life, "look", **details))
        return view

    def calm(self):
        self.sim.spoil_commands([])
        self.exchange.calm()
        for life in self.strategies:
            self.until(
                "a strategy can trade again",
                lambda life=life: self.members[life].is_ready and self._can_trade(life),
                life.name,
            )

    def _can_trade(self, life):
        answer = self.question(life, "glance")
        return answer.is_valid and answer.can_send

    def audit(self):
        """End all troubles. Each strategy must become current, and then equal the exchange."""
        self.calm()
        began = self.sim.now()
        for life in self.strategies:
            self._audit(life, began)
        self.seen["audits"] += 1

    def _audit(self, life, began):
        last = {}

        def agrees():
            self.sim.heartbeat()
            place = self.ledger.place
            last["view"] = view = self.look(life, ext_ids=self.court.ext_ids_to_find(life))
            if not (view.is_valid and view.is_ready and view.complete_to and view.complete_to > began):
                last["differences"] = None
                return False
            self.court.note_book(standing := self.sim.standing())
            last["differences"] = self.court.differences(life, view, standing, self._money)
            return not any(last["differences"].values()) and place == self.ledger.place

        self.listen()
        place = self.ledger.place
        began = max(began, self.sim.now())
        self.wait_for(agrees)
        is_current = last["differences"] is not None
        self.verdicts.require(ALIVE, "a strategy becomes current", is_current, lambda: last["view"])
        for rule, difference in last["differences"].items():
            self.verdicts.require(RIGHT, rule, not difference, f"{life.name}: {difference}")
        life.seen_to = place

    def _money(self):
        gains = [
            row for name in GAINS for table in ("fut_vm", "opt_vm") for row in self.sim.rows(name, table)
        ]
        return self.sim.rows("FORTS_PART_REPL", "part"), gains

    def await_calls(self):
        """Nothing can show an order's end between two sessions, so there must be one."""

        def awaited():
            return self.court.awaited(self.strategies)

        self.until("every awaited call ends", lambda: not awaited(), lambda: "\n".join(map(str, awaited())))

    def let_commands_arrive(self):
        """A jump of the clock would keep an order on its way for longer than the exchange allows."""

        def is_sending():
            requests = {call.request for call in self.court.open_calls.values()}
            return "add" in requests or (requests & {"place", "move"} and time.monotonic() < given_up_at)

        def is_delayed():
            commands = self.sim.commands()
            return any(one["fate"].startswith("delay") and one["code"] is None for one in commands)

        # A strategy that answers has made all the calls that it was asked for.
        for life in self.strategies:
            if self.members[life].is_ready:
                self.question(life, "glance")
        given_up_at = time.monotonic() + self._timing.max_wait
        self.until("a command is posted or given up", lambda: not is_sending())
        self.until("a late command arrives", lambda: not is_delayed())

    def judge(self):
        self.listen()
        if self.is_quiet:
            self.until("every awaited call ends", lambda: not self.court.open_calls, self.court.open_calls)
            self.audit()

    def finish(self):
        self.calm()
        while self.ledger.is_clearing:
            self.let_commands_arrive()
            self.exchange.advance()
            self.listen()
        self.await_calls()
        operator = self.members[self.operator]
        self.until("a command in the shell ends", lambda: operator.is_ready)
        operator.is_ready = False
        operator.ask("settle", hopeless=self.court.hopeless())
        self.until("a command in the shell ends", lambda: operator.is_ready)
        self.let_commands_arrive()
        self.audit()
        self.court.judge_commands(commands := self.sim.commands())
        fates = Counter(command["fate"].partition(":")[0].replace("_", " ") for command in commands)
        self.faults.update({f"command: {fate}": n for fate, n in fates.items() if fate != "ok"})
        self.seen["commands"] += len(commands)
        if self.is_quiet:
            self._judge_cost()

    def _count_openings(self):
        """A strategy asks for the first engine's streams by their `_MATCH1` names."""
        names = (*STATES, *SNAPSHOTS)
        return Counter({name: len(self.sim.opens(name) + self.sim.opens(f"{name}_MATCH1")) for name in names})

    def _judge_cost(self):
        again = self._count_openings() - self._openings
        self.verdicts.require(HARMLESS, "no state stream is opened again", not again, again)
        if len(self.weights) > 1:
            (allowed_then, then), (allowed, now) = self.weights[0], self.weights[-1]
            grown = {
                kind: n
                for kind, n in (now - then).items()
                if n > allowed - allowed_then and kind not in BOUNDED
            }
            self.verdicts.require(HARMLESS, "the last morning holds what the first did", not grown, grown)
