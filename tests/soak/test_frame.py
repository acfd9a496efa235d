"""The soak's own parts: that its mutants still apply, its judges stand apart, and a failure is shortened."""

import ast
from pathlib import Path

import pytest

from tests.soak import CAMPAIGNS
from tests.soak.duties import DUTIES, HONEST, RIGHT, Breach
from tests.soak.mutation import mutants, mutated
from tests.soak.steps import Run, describe, draw, shorten


@pytest.mark.parametrize("mutant", [mutant for _, mutant in mutants()], ids=lambda mutant: mutant.name)
def test_a_mutant_still_fits_the_code(mutant):
    ast.parse(mutated(mutant))


def test_each_campaign_has_a_mutant_of_each_duty():
    assert {(name, mutant.duty) for name, mutant in mutants()} == {(c, d) for c in CAMPAIGNS for d in DUTIES}


@pytest.mark.parametrize("campaign", CAMPAIGNS)
def test_a_seed_fixes_the_steps(campaign):
    assert draw(campaign, 1) == draw(campaign, 1) != draw(campaign, 1 + 2 * 3 * 7)


@pytest.mark.parametrize("campaign", CAMPAIGNS)
def test_a_judge_imports_nothing_of_plaza2_even_through_others(campaign):
    root = Path(__file__).parents[2]
    waiting, seen = [*(root / "tests" / "soak" / campaign).glob("*judge.py")], set()
    waiting = [path for path in waiting if not path.name.startswith("test_")]
    assert waiting
    while waiting:
        seen.add(path := waiting.pop())
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None)
                for name in [module or "", *(f"{module}.{a.name}" if module else a.name for a in node.names)]:
                    assert not name.startswith("plaza2"), f"{path} imports {name}"
                    file = root / f"{name.replace('.', '/')}.py"
                    waiting += [file] if file.is_file() and file not in seen else []


def test_a_failure_is_cut_to_the_steps_that_break_the_same_rule():
    def attempt(run):
        names = [name for name, _ in run.steps]
        if "other" in names and "first" not in names:
            breach = Breach(HONEST, "another rule", "")
        elif {"first", "second"} <= set(names):
            breach = Breach(RIGHT, "each row once", "")
        else:
            return
        breach.taken = len(names)
        raise breach

    steps = [(name, 0) for name in ["noise"] * 9 + ["first", "other"] + ["noise"] * 20 + ["second", "noise"]]
    run = Run("desk", "quiet", 7, steps)
    with pytest.raises(Breach) as caught:
        attempt(run)
    shorter, breach = shorten(run, caught.value, attempt, 60)
    assert shorter.steps == [("first", 0), ("second", 0)]
    assert "Seed 7" in describe(shorter, breach)
    assert "def test_each_row_once" in ast.unparse(ast.parse(describe(shorter, breach).partition("\n\n")[2]))
