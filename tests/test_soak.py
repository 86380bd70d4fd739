"""A quick sample of `make soak`, and tests of its oracle, its judge and its runner."""

import dataclasses
import functools
import itertools
import sys

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import pytest
from launch import run, start
from scipy.optimize import lsq_linear
from soak.cases import DEFAULT, FAMILIES, Case, Family, Units, draw
from soak.judge import faults
from soak.least_squares import Doubt, LeastSquares
from soak.oracle import Oracle
from soak.supervisor import ROOT, supervise
from soak.trial import Trials
from soak.verdict import Verdict


def seeds_of(families, rounds):
    """Many seeds of few families, since each family has its own forms to compile."""
    return [k * len(FAMILIES) + family for family in families for k in rounds]


def assert_sound(seed):
    case = draw(seed)
    trials = Trials(case, MPI.COMM_WORLD)
    verdicts = [trials.run(method) for method in case.methods]
    assert not [verdict for verdict in verdicts if verdict.failed], str(case)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", seeds_of(range(4), range(2)))
def test_a_seed_on_any_ranks(seed):
    assert_sound(seed)


@pytest.mark.parametrize("seed", seeds_of(range(4), range(2, 6)) + seeds_of([4, 5, 6], range(2)))
def test_a_seed(seed):
    assert_sound(seed)


def ill_conditioned(seed, rows, columns):
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(rows, columns)), full_matrices=False)
    return left * np.logspace(0, -6, columns) @ right, rng.normal(size=rows)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-30, 1e3), (1, 50)])
def test_least_squares_agrees_with_scipy(bounds):
    G, d = ill_conditioned(0, 40, 25)
    problem = LeastSquares(G, d)
    problem.limit(*bounds, 0.0)
    reference = lsq_linear(G, d, bounds, method="bvls", tol=1e-15, max_iter=1000)
    assert problem.cost(problem.minimize()) == pytest.approx(reference.cost, rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_l1_term_agrees_with_a_search_of_all_active_sets(seed):
    (G, d), lower, upper, price = ill_conditioned(seed, 8, 4), -40.0, 3.0, np.full(4, 1e-3)
    choices = [(lower, 0), (0.0, 0), (upper, 0), (0.0, -1), (0.0, 1)]  # held there, or a free sign
    costs = []
    for choice in itertools.product(choices, repeat=4):
        x, signs = np.array(choice).T
        free = G[:, signs != 0]
        slope = free.T @ (G @ x - d) + (price * signs)[signs != 0]
        x[signs != 0] = np.linalg.solve(free.T @ free, -slope)
        x = x.clip(lower, upper)
        costs.append(np.sum((G @ x - d) ** 2) / 2 + price @ abs(x))
    problem = LeastSquares(G, d)
    problem.limit(lower, upper, price)
    assert problem.cost(problem.minimize()) == pytest.approx(min(costs), rel=1e-9)


def test_least_squares_does_not_vouch_for_an_unfinished_answer():
    problem = LeastSquares(*ill_conditioned(0, 40, 25))
    problem.limit(-30, 1e3, 1e-4)
    best = problem.minimize()
    other = (best + 0.01).clip(-30, 1e3)
    assert 0 < problem.cost(other) - problem.cost(best) <= problem.gap(other)
    with pytest.raises(Doubt, match="duality gap"):
        problem.minimize(rounds=1)


def test_the_oracle_finds_an_exact_optimum(monkeypatch):
    """For `-y'' + c y = u` and the target sin(pi x), the optimum is a multiple of that sine."""
    monkeypatch.setattr("soak.fields.target", lambda case, x: np.sin(np.pi * x[:1]))
    alpha, reaction = 1e-3, -25.0
    case = Case(0, FAMILIES[1], (100,), alpha, grading=1.5, walls="all", reaction=reaction)
    price = alpha * (np.pi**2 + reaction) ** 2
    assert Oracle(case).optimum == pytest.approx(price / (1 + price) / 4, rel=1e-6)


def test_the_oracle_doubts_what_float64_cannot_hold():
    case = Case(0, FAMILIES[1], (50,), 1e-2, contrast=1e12, inclusion=((20, 30),))
    with pytest.raises(Doubt, match="Round-off"):
        Oracle(case)


BOUNDED = Case(0, Family("triangle", 1, "DG0", "region"), (5, 4), 1e-4, bounds=(-0.3, 0.3))


def test_the_judge_rejects_each_kind_of_wrong_answer():
    oracle, units = Oracle(BOUNDED), Units(control=4.0, cost=1e-9)
    cost, control = oracle.optimum * units.cost, oracle.control * units.control
    judged = functools.partial(faults, oracle, units)
    assert judged(cost, control) == []
    for wrong in (cost * (1 + 3e-6), cost * (1 - 3e-6), np.nan):
        (fault,) = judged(wrong, control)
        assert "result.cost" in fault
    for wrong in (0.999 * control, control * np.nan):
        (fault,) = judged(cost, wrong)
        assert "true cost" in fault
    (fault,) = judged(cost, control * (1 + 1e-15))
    assert "out of bounds" in fault


@pytest.mark.parallel
def test_a_trial_catches_a_wrong_control_on_the_last_rank(monkeypatch):
    comm, solve = MPI.COMM_WORLD, oc.solve

    def spoiled(*arguments, **options):
        result = solve(*arguments, **options)
        if comm.rank == comm.size - 1:
            result.control.x.array[:] /= 2
        return result

    trials = Trials(dataclasses.replace(BOUNDED, units=Units(1e3, 1e-4, 1e2, 1e5, 1e-6)), comm)
    assert trials.run("Direct").outcome == "agreed"
    monkeypatch.setattr(oc, "solve", spoiled)
    assert trials.run("Direct").outcome == "wrong"


def test_only_a_named_method_may_raise():
    assert Verdict(0, DEFAULT, "raised", "").failed
    assert not Verdict(0, "Direct", "raised", "").failed
    assert Verdict(0, "Direct", "wrong", "").failed


UNRELIABLE_WORKER = """
import json, sys, time
for seed, method in (trial.split(":") for trial in sys.argv[1:]):
    time.sleep(60 * (seed == "1"))
    print("verdict:", json.dumps([int(seed), method, "agreed", str(1 / (int(seed) - 2))]))
"""


def test_the_runner_outlives_a_hang_and_a_crash():
    worker = (sys.executable, "-uc", UNRELIABLE_WORKER)
    verdicts = list(supervise([(seed, DEFAULT) for seed in range(4)], start, 6, worker))
    assert [verdict.outcome for verdict in verdicts] == ["agreed", "hung", "crashed", "agreed"]
    assert verdicts[2].detail.startswith("ZeroDivisionError")


def test_the_command_reports_a_failure_and_how_to_repeat_it():
    command = [sys.executable, "-m", "tests.soak", "--seeds=1", "--methods=Direct", "--ranks=1"]
    assert "0 of 1 trials failed" in run(command, cwd=ROOT)
    output = run([*command, "--timeout", 0], status=1, cwd=ROOT)
    assert 'make soak ARGS="--seeds 1 --methods Direct --ranks 1"' in output
