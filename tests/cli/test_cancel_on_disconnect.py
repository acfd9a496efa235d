import json

import pytest

from tests.mirror import eventually
from tests.trading.desk import standing

ADD = "order add --isin-id 4242 --client A01 --side buy --qty 3 --price 99000"


def mentions(text):
    return "cancel-on-disconnect" in text.lower()


@pytest.mark.parametrize(
    ("more", "is_said"),
    [
        ("", True),
        ("--type boc --iceberg 1", True),
        ("--help", True),
        ("--expires 01.02.2035", False),
        ("--type ioc", False),
        ("--yes", False),
        ("--dry-run", False),
    ],
)
def test_the_help_and_the_confirmation_of_an_order_that_could_die_say_so(run, exchange, more, is_said):
    assert mentions(run(f"{ADD} {more}").output) == is_said


def test_check_and_recover_name_an_order_that_died_and_keep_their_output(run, exchange):
    dead, kept = (
        json.loads(run(f"{ADD} --yes --json {more}").stdout)["order_id"]
        for more in ("--ext-id 77", "--ext-id 78 --expires 01.02.2035")
    )
    fields = json.loads(run("order check --ext-id 77 --json").stdout)["orders"][0].keys()
    assert list(fields)[-2:] == ["state", "moment"]
    exchange.cancel_on_disconnect(0.1)
    run(f"{ADD} --yes --type ioc")
    eventually(lambda: dead not in [order["order_id"] for order in standing(exchange)])
    exchange.publish_snapshots()
    for line in ("order check --ext-id 77", "recover", "recover --json", "recover --client A01"):
        result = run(line)
        assert (result.exit_code, mentions(result.stdout)) == (0, False)
        assert f"Cancel-on-disconnect has cancelled order {dead}." in result.stderr
        assert str(kept) not in result.stderr
    assert not any(mentions(run(line).output) for line in ("order check --ext-id 78", "recover --client A02"))


def test_an_order_that_its_owner_cancelled_is_not_blamed_on_the_service(run, exchange):
    run(f"{ADD} --yes --ext-id 77")
    run("order cancel-all --client A01 --yes")
    checked = run("order check --ext-id 77")
    assert "cancelled" in checked.stdout
    assert not mentions(checked.output + run("recover").output)
