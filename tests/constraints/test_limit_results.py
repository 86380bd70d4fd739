"""What is refused, and how the multipliers are stored and shown."""

from pathlib import Path

import fetiocp as oc

import numpy as np
import pytest
from dolfinx import fem
from limiting import Plate, peak, solve, total_of
from matplotlib.image import imread
from ufl import dx, grad, sqrt

from fetiocp.results.history import series
from fetiocp.results.storage.checkpoint import Checkpoint


def capped(plate, cap=0.5, transient=False):
    limits = oc.Constraint(plate.y, upper=cap), oc.Constraint(plate.u * dx, upper=4.5)
    return (plate.in_time if transient else plate.problem)(*limits)


BAD = {
    "crossed": lambda p: oc.Constraint(p.y, lower=1, upper=0),
    "are crossed: .* by 1": lambda p: oc.Constraint(p.u * dx, lower=p.constant(1.0), upper=0),
    r"shape \(2,\), where a scalar": lambda p: oc.Constraint(grad(p.y), upper=1),
    "upper is a tuple, where a scalar": lambda p: oc.Constraint(p.y, upper=(1, 2)),
    "has no limit": lambda p: oc.Constraint(p.y),
    "NaN": lambda p: oc.Constraint(p.y, upper=np.nan),
    "one number": lambda p: oc.Constraint(p.y * dx, upper=p.x[0]),
    "its own measure": lambda p: oc.Constraint(p.y * dx, upper=1, where=dx),
    "Give a measure": lambda p: oc.Constraint(p.y, upper=1, where="patch"),
    "is stationary": lambda p: oc.Constraint(p.y, upper=1, when="end"),
    "neither a state nor": lambda p: oc.Constraint(p.x[0], upper=1),
    "holds the state or a control": lambda p: oc.Constraint(p.y, upper=p.u),
    "test": lambda p: oc.Constraint(p.y * p.v * dx, upper=1),
    "not finite": lambda p: oc.Constraint(sqrt(p.y - 2), upper=1),
    "Give oc.Constraint": lambda p: p.y * dx,
    r"contradicts a Dirichlet value.* 24 points.* the limit 0.1": lambda p: oc.Constraint(
        p.y, lower=0.1
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    plate = Plate()
    plate.u.x.array[:] = 3
    with pytest.raises(oc.InputError, match=message):
        oc.solve(plate.problem(BAD[message](plate)), progress=False)
    assert np.all(plate.u.x.array == 3) and not plate.y.x.array.any()


def test_what_does_not_take_constraints_says_so():
    problem = capped(Plate())
    for refused in (
        lambda: oc.solve(problem, oc.AugmentedLagrangian()),
        lambda: oc.solve(capped(Plate(), transient=True), oc.TimeWindows(2)),
        lambda: oc.solve_adaptive(lambda _: problem, Plate().domain, tol=0.1),
    ):
        with pytest.raises(oc.InputError, match="constraints"):
            refused()


@pytest.mark.parallel
def test_a_limit_that_the_bounds_keep_out_of_reach():
    plate = Plate()
    limits = oc.Constraint(plate.y, upper=5), oc.Constraint(plate.u * dx, lower=7)
    with pytest.raises(
        oc.ConvergenceError, match=r"cannot be met.* is 2, of constraints\[1\]"
    ) as e:
        oc.solve(plate.problem(*limits, bounds=(0, 5)), progress=False)
    assert not e.value.result.converged and e.value.result.optimality > 0.1


def test_limits_that_contradict_each_other():
    plate = Plate()
    limits = oc.Constraint(plate.y, upper=0.2), oc.Constraint(plate.y * dx, lower=0.3)
    with pytest.raises(oc.ConvergenceError, match=r"cannot be met.* of constraints\[\d\]"):
        oc.solve(plate.problem(*limits), progress=False)


def test_the_cost_and_its_derivative_know_nothing_of_a_finished_solve():
    plate = Plate()
    problem = capped(plate)
    result, limited, plain = solve(problem), problem.reduced(), plate.problem().reduced()
    assert oc.simulate(problem).cost == pytest.approx(result.cost, rel=1e-9)
    assert limited.derivative() == pytest.approx(plain.derivative(), rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("transient", [pytest.param(False, marks=pytest.mark.parallel), True])
def test_multipliers_are_stored(transient, shared_path):
    result = solve(capped(Plate(), transient=transient))
    result.save(shared_path / "result")
    pointwise, price = oc.load(shared_path / "result").constraint_multipliers
    assert np.array_equal(price, result.constraint_multipliers[1]) and np.ndim(price) == transient
    assert total_of(pointwise) == pytest.approx(total_of(result.constraint_multipliers[0]))
    assert total_of(pointwise) > 0


@pytest.mark.parallel
def test_a_stored_result_with_limits_still_opens():
    loaded = oc.load(Path(__file__).parents[1] / "data/result-v2-limits")
    pointwise, price = loaded.constraint_multipliers
    assert peak(loaded.state) == pytest.approx(0.5) and total_of(pointwise) > 0 and price > 0


@pytest.mark.parametrize("transient", [pytest.param(False, marks=pytest.mark.parallel), True])
def test_a_checkpoint_keeps_the_multipliers(transient, shared_path, monkeypatch):
    def save_and_stop(self, problem, history, *rest):
        if len(history) == whole.iterations - 3:
            save(self, problem, history, *rest)
            raise KeyboardInterrupt

    whole, save, path = solve(capped(Plate(), 0.5, transient)), Checkpoint.save, shared_path / "c"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        solve(capped(Plate(), 0.5, transient), checkpoint=path)
    resumed = solve(capped(Plate(), 0.5, transient), checkpoint=path)
    assert resumed.cost == pytest.approx(whole.cost, rel=1e-8)
    assert resumed.history[whole.iterations - 3]["violation"] < 1e-3
    assert resumed.iterations < whole.iterations
    with pytest.raises(oc.InputError, match="another problem"):
        solve(capped(Plate(), 0.6, transient), checkpoint=path)


def test_pictures_show_where_a_limit_is_active(shared_path):
    plate = Plate()
    result = solve(capped(plate))
    nowhere = fem.Function(result.constraint_multipliers[0].function_space)
    slack = oc.Result(**vars(result) | {"constraint_multipliers": [nowhere, 0.0]})
    drawn, other = (imread(r.plot(shared_path / f"{k}.png")) for k, r in enumerate((result, slack)))
    assert 0.005 < (drawn != other).any(axis=2).mean() < 0.25
    assert series(result.history)["violation"][1][0] > 0.5
    assert "constraints[1]: " in str(result)
    assert result.to_pyvista().point_data["multiplier[0]"].max() > 0
