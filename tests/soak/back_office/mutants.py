"""Small changes to plaza2 that the back office's campaign must catch."""

from tests.soak.duties import ALIVE, HARMLESS, HONEST, RIGHT
from tests.soak.mutation import Mutant

MUTANTS = [
    Mutant(
        name="no-fencing",
        duty=RIGHT,
        variant="machines-postgres-9.9",
        path="storage/postgres/backend.py",
        old="stream=entry.stream, writer=entry.token)",
        new="stream=entry.stream)",
    ),
    Mutant(
        name="lost-deals-stay-in-history",
        duty=RIGHT,
        variant="log-sqlite",
        path="storage/history/resending.py",
        old="if table.archived and self._replace(table, floor, since):",
        new="if False:",
    ),
    Mutant(
        name="file-trade-counted-twice",
        duty=RIGHT,
        variant="nights-sqlite-9.9",
        path="storage/views/trades.py",
        old="""conditions.append(f"{sources.look_up(deals, '1', 'id_deal', same)} IS NULL")""",
        new="pass",
    ),
    Mutant(
        name="fees-added-to-charges",
        duty=RIGHT,
        variant="nights-sqlite-9.9",
        path="storage/views/clearing.py",
        old="coalesce(nullif({each}({charges}), 0), {",
        new="({each}({charges}) + {",
    ),
    Mutant(
        name="export-forgets-after-restore",
        duty=RIGHT,
        variant="nights-sqlite-9.9",
        path="backoffice/export/merging.py",
        old="if not kept.any():",
        new="if True:",
    ),
    Mutant(
        name="complete-to-is-the-wall-clock",
        duty=HONEST,
        variant="machines-sqlite-9.9",
        path="storage/mirror/stream.py",
        old="                state.complete_to = moment\n",
        new="                state.complete_to = now()\n",
    ),
    Mutant(
        name="agrees-without-proof",
        duty=HONEST,
        variant="nights-sqlite-9.9",
        path="backoffice/reconciliation/result.py",
        old='"unknown" if self.doubts else "agrees"',
        new='"agrees"',
    ),
    Mutant(
        name="check-ignores-the-lag",
        duty=HONEST,
        variant="nights-sqlite-9.9",
        path="backoffice/status.py",
        old="    if lag > max_age:\n",
        new="    if False:\n",
    ),
    Mutant(
        name="gap-goes-unnoticed",
        duty=HONEST,
        variant="log-sqlite",
        path="storage/history/gaps.py",
        old="self._notices.add(table, GAP, detail, span_from=since, span_to=until)",
        new="pass",
    ),
    Mutant(
        name="tally-always-agrees",
        duty=ALIVE,
        variant="machines-sqlite-9.9",
        path="storage/mirror/tally.py",
        old="state.row_count is None or (state.row_count, state.row_checksum) == self[:2]",
        new="True",
    ),
    Mutant(
        name="second-engine-not-followed",
        duty=ALIVE,
        variant="nights-sqlite-9.9",
        path="storage/sync.py",
        old="if survey.engines is None:",
        new="if True:",
    ),
    Mutant(
        name="dead-after-read-only",
        duty=ALIVE,
        variant="machines-postgres-9.9",
        path="storage/writing/writer_thread.py",
        old="                self._backoff.failed()\n",
        new="                if failure and failure.hopeless_at_start:\n"
        "                    return\n"
        "                self._backoff.failed()\n",
    ),
    Mutant(
        name="healthy-stream-reopened",
        duty=HARMLESS,
        variant="quiet-sqlite-9.0",
        path="replication/proof.py",
        old="(is_old and not self._pings_suffice)",
        new="now - self._online_at >= self._longest",
    ),
    Mutant(
        name="committed-rows-kept-in-memory",
        duty=HARMLESS,
        variant="quiet-sqlite-9.0",
        path="storage/writing/change_queue.py",
        old="                changes += more\n",
        new='                changes += vars(self).setdefault("all", {}).setdefault(id(more), more)\n',
    ),
    Mutant(
        name="commit-checks-every-past-day",
        duty=HARMLESS,
        variant="quiet-postgres-9.9",
        path="storage/mirror/stream.py",
        old="            self._opening.settle()\n",
        new="            self._opening.settle()\n"
        '            for _ in self._backend.run("SELECT 1 FROM plaza2_clearings").all():\n'
        "                for name in self.tables:\n"
        '                    self._backend.run(f"SELECT count(*) FROM {name}").all()\n',
    ),
]
