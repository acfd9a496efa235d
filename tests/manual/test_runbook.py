"""Both runbooks keep in step with the alerts, the kinds of notice and the messages of the code."""

import ast
import re

import pytest

from tests.manual.page import ROOT

ENGLISH, RUSSIAN = ((ROOT / name).read_text("utf-8") for name in ("docs/runbook.md", "docs/ru/runbook.md"))


def kinds_of_notice():
    source = (ROOT / "plaza2/storage/own_tables.py").read_text("utf-8")
    return re.findall(r'"(\w+)"', re.search(r"# The kinds of notice.*?\n\n", source, re.DOTALL)[0])


def messages_of(runbook):
    cells = re.findall(r"^\| (`.*?) \|", runbook, re.MULTILINE)
    return [message for cell in cells for message in re.findall(r"`(.+?)`", cell)]


@pytest.mark.parametrize("runbook", [ENGLISH, RUSSIAN], ids=["en", "ru"])
def test_each_alert_and_kind_of_notice_has_a_section_and_nothing_else_has(runbook):
    alerts = re.findall(r"- alert: (\w+)", (ROOT / "examples/prometheus-alerts.yml").read_text("utf-8"))
    assert sorted(re.findall(r"^### (.+)", runbook, re.MULTILINE)) == sorted(alerts + kinds_of_notice())


def test_both_runbooks_quote_the_same_messages_and_the_code_has_each():
    texts = "\n".join(
        node.value
        for path in ROOT.glob("plaza2/**/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quoted = messages_of(ENGLISH)
    assert [] != quoted == messages_of(RUSSIAN)
    assert [part for message in quoted for part in message.split(" ... ") if part not in texts] == []
