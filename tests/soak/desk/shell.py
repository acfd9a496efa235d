"""The operator's process. It runs `plaza2` commands, one at a time, and repeats their exit codes."""

import json
import os
import shlex

from click.testing import CliRunner

# The commands import these only when they run, which is after the clock has been installed.
import plaza2.trading.inquiry
import plaza2.trading.trader  # noqa: F401
from plaza2.cli.main import main as plaza2_command
from tests.soak.desk import terms


class Shell:
    def __init__(self, voice, urls, journal, timing):
        self._voice, self._journal = voice, ["--journal", journal]
        self._common = ["--lib", "sim", "--retry-delay", timing.retry_delay, *self._journal]
        self._common += [word for url in urls for word in ("--connect", url)]
        self._sending = ["--yes", "--timeout", 2 * timing.reply_timeout]

    def add(self, call, tag, ext_id, isin_id, client, side, qty, price):
        """After an unknown outcome it gives the order again, which the journal must refuse, and checks."""
        words = ["order", "add", "--isin-id", isin_id, "--client", client, "--qty", qty, "--price", price]
        words += ["--side", "buy" if side == 1 else "sell", "--ext-id", ext_id, "--comment", tag]
        code, result = self._send(call, words)
        if code == 4:
            self._voice.say("repeated", tag=tag, code=self._run([*words, *self._sending, *self._common])[0])
            self._check(ext_id, shlex.split(result["checks"][0])[1:], 2 * terms.LONGEST_DELAY)
        self._voice.say("ready")

    def cancel(self, call, order_id, isin_id, client):
        self._send(
            call, ["order", "cancel", "--order-id", order_id, "--isin-id", isin_id, "--client", client]
        )
        self._voice.say("ready")

    def settle(self, hopeless):
        """Check the orders that the journal has unsettled, but for those whose rows may be gone."""
        for ext_id in self._unsettled() - hopeless:
            self._check(ext_id, ["order", "check", "--ext-id", ext_id, *self._common], terms.PATIENCE / 2)
        self._voice.say("journal", unsettled=self._unsettled())
        self._voice.say("ready")

    def _unsettled(self):
        entries = self._run(["journal", *self._journal])[1] if os.path.exists(self._journal[1]) else []
        return {entry["ext_id"] for entry in entries if entry["command"] == "AddOrder"}

    def _send(self, call, words):
        code, result = self._run([*words, *self._sending, *self._common])
        self._voice.say("exit", call=call, code=code, order_id=result and result.get("order_id"))
        return code, result

    def _check(self, ext_id, words, seconds):
        code, result = self._run([*words, "--timeout", seconds])
        self._voice.say("checked", ext_id=ext_id, code=code, result=result)

    def _run(self, words):
        result = CliRunner().invoke(plaza2_command, [*map(str, words), "--json"], catch_exceptions=False)
        for line in result.stderr.splitlines():
            if "A fault in plaza2" in line:
                self._voice.say("crash", text=line)
            elif " WARNING " in line or " ERROR " in line:
                self._voice.say("warning", text=line)
        return result.exit_code, json.loads(result.stdout or "null")


def main(voice, clock, folder, *arguments):
    clock.install()
    os.chdir(folder)
    os.environ["PLAZA2_LONGEST_DELAY"] = str(terms.LONGEST_DELAY)
    voice.say("ready")
    voice.serve(Shell(voice, *arguments))
