"""Who solves for the next active set, given prices alone."""

import numpy as np
import pytest

from fetiocp.optimizers.team import Member, Prices, Team


def cycles(iterations=5.0):
    return Member("cycles", None, Prices(12.0, 4.0, 0.6, iterations))


def factors(per_set=25.0):
    return Member("factors", None, Prices(8.0, per_set, 0.0, 0.0))


def cg(entry=4.0):
    return Member("cg", None, Prices(entry, 1.5, 1.0, is_erratic=True))


def run(members, needs, is_long_run=True):
    """What the sets cost in all, and who ended each. `needs` has each member's iterations."""
    entries, said, names = {m.name: m.entry for m in members}, [], []
    team = Team(members, said.append)
    spent = entries.pop(team.current.name)
    for need in needs:
        team.choose(is_long_run)
        while True:
            member = team.current
            allowed = team.allowance() if member.is_erratic else np.inf
            count = min(need.get(member.name, 0), allowed)
            spent += entries.pop(member.name, 0) + member.price(True, count)
            team.book(True, count)
            if count == need.get(member.name, 0):
                break
            assert team.give_way(for_good=False)
        names.append(member.name)
    assert team.has_changed == bool(said)
    return spent, names


@pytest.mark.parametrize("seed", range(40))
def test_a_long_run_costs_little_more_than_with_the_best_member_alone(seed):
    rng = np.random.default_rng(seed)
    typical = {"cycles": 10 ** rng.uniform(1, 2), "cg": 10 ** rng.uniform(0.5, 2.5)}
    needs = [{k: v * rng.uniform(0.8, 1.2) for k, v in typical.items()} for _ in range(30)]
    kinds = [cycles, factors, cg]
    best = min(run([kind()], needs)[0] for kind in kinds)
    assert run([kinds[k]() for k in rng.permutation(3)], needs)[0] < 1.5 * best


def test_one_that_is_cheap_is_never_relieved():
    assert set(run([cycles(), factors(), cg()], [{"cycles": 5, "cg": 1}] * 30)[1]) == {"cycles"}


def test_one_dear_set_is_paid_for_by_the_cheap_ones_but_a_row_of_them_is_not():
    needs = [{"cycles": n} for n in (5, 5, 5, 90, 5, 5, 150, 150, 150, 150)]
    names = run([cycles(), factors()], needs)[1]
    assert set(names[:7]) == {"cycles"} and names[-1] == "factors"


@pytest.mark.parametrize(
    ("is_long_run", "entry", "last"),
    [(True, 4.0, "cg"), (False, 4.0, "factors"), (True, 500.0, "factors")],
)
def test_cg_has_a_try_only_where_its_factors_can_pay(is_long_run, entry, last):
    assert run([factors(), cg(entry)], [{"cg": 3}] * 5, is_long_run)[1][-1] == last


def test_cg_has_another_try_after_a_pause():
    names = run([factors(), cg()], [{"cg": 500}] + [{"cg": 3}] * 20)[1]
    assert set(names[:5]) == {"factors"} and names[-1] == "cg"


def test_one_that_has_failed_is_not_asked_again_and_the_last_cannot_give_way():
    team = Team([cycles(), factors(1e6)], lambda _: None)
    assert team.give_way(for_good=True)
    team.book(True, 0)
    team.choose(True)
    assert team.current.name == "factors" and not team.give_way(for_good=True)
