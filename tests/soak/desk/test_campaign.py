import pytest

from tests.soak.desk.campaign import DAYS, VARIANTS
from tests.soak.duties import ALIVE, HARMLESS, HONEST, RIGHT
from tests.soak.steps import draw, play


@pytest.mark.timeout(600)
@pytest.mark.parametrize(("seed", "variant"), list(enumerate(VARIANTS, 1)))
def test_the_desk_keeps_its_duties_from_thursday_to_tuesday(bench, seed, variant):
    faults, seen, rules = play(draw("desk", seed, variant), bench)
    assert seen["days"] == DAYS
    assert seen["orders placed"]
    assert bool(faults) == (variant != "quiet")
    assert {duty for duty, _ in rules} == {RIGHT, HONEST, ALIVE} | (set() if faults else {HARMLESS})
