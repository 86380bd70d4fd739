"""What fits cost, as ratios in one process: to simulations, and to solves without sensors."""

import statistics
import time
import tracemalloc

import fetiocp as oc

import numpy as np
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, conditional, dx, grad, inner, pi, sin

RUNS = 3
SIGMAS = [100, 1, 0.01]  # the sensors weigh as much as the tracking term, or 1e4 or 1e8 times that


def square(n):
    domain = oc.rectangle((0, 0), (1, 1), (n, n))
    V = fem.functionspace(domain.mesh, ("P", 1))
    return domain, V, fem.Function(V), TestFunction(V), SpatialCoordinate(domain.mesh)


def seconds(task):
    start = time.perf_counter()
    result = task()
    return time.perf_counter() - start, result


def medians(trial, *arguments):
    return [statistics.median(each) for each in zip(*(trial(*arguments) for _ in range(RUNS)))]


def parameters(n, apart):
    """Five layers' conductivities, in five Constants or in one. Gives a step over a simulation."""
    domain, V, y, v, x = square(n)
    truth, rng = np.array([1.0, 3, 0.5, 2, 4]), np.random.default_rng(0)
    controls = [fem.Constant(domain.mesh, each) for each in (truth if apart else [truth])]
    layers = controls if apart else controls[0]
    k = layers[4]
    for i in reversed(range(4)):
        k = conditional(x[0] < (i + 1) / 5, layers[i], k)
    sensors = oc.Sensors(y, rng.uniform(0, 1, (100, 2)), np.zeros(100), sigma=1e-4)
    F, bcs = (k * inner(grad(y), grad(v)) - v) * dx, [domain.dirichlet(V, 0.0)]
    problem = oc.Problem(F, state=y, control=controls, bcs=bcs, observations=[sensors])
    sensors.readings = rng.normal(oc.simulate(problem).readings[0].predicted, 1e-4)
    for control in controls:
        control.value = 1.5
    simulation, _ = seconds(lambda: oc.simulate(problem))
    fit, result = seconds(lambda: oc.solve(problem, progress=False))
    return simulation, fit / result.iterations, result.iterations


def tracking(n, count, control, sigma=1.0):
    """The seconds to state and solve a problem, and those of the solve alone."""
    domain, V, y, v, x = square(n)
    u = fem.Function(fem.functionspace(domain.mesh, control))
    points = np.random.default_rng(0).uniform(0, 1, (count, 2))
    F = (inner(grad(y), grad(v)) - u * v) * dx
    J = 0.5 * (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 * dx + 0.5e-4 * u**2 * dx

    def stated():
        readings = np.sin(np.pi * points).prod(axis=1)
        read = [oc.Sensors(y, points, readings, sigma=sigma)] if count else []
        return oc.Problem(
            F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)], observations=read
        )

    stating, problem = seconds(stated)
    solving, _ = seconds(lambda: oc.solve(problem, progress=False))
    return stating + solving, solving


def cooling(steps, count, traced=False):
    """A conductivity from readings at every step. Gives seconds, or else NumPy's peak in MiB."""
    domain, V, y, v, x = square(32)
    k, points = fem.Constant(domain.mesh, 0.1), np.random.default_rng(0).uniform(0, 1, (count, 2))
    times = np.arange(1, steps + 1) / steps
    readings = np.outer(np.exp(-0.12 * 2 * np.pi**2 * times), np.sin(np.pi * points).prod(axis=1))

    def fit():
        problem = oc.TransientProblem(
            y * v * dx,
            k * inner(grad(y), grad(v)) * dx,
            state=y,
            control=oc.Steady(k),
            initial=sin(pi * x[0]) * sin(pi * x[1]),
            horizon=1,
            steps=steps,
            bcs=[domain.dirichlet(V, 0.0)],
            observations=[oc.Sensors(y, points, readings, times=times)],
        )
        return oc.solve(problem, progress=False)

    if not traced:
        spent, result = seconds(fit)
        return [spent / result.iterations]
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main():
    for apart in (True, False):
        parameters(5, apart)  # compiles the forms
        simulation, step, count = medians(parameters, 256, apart)
        print(
            f"Five parameters in {'five Constants' if apart else 'one Constant'}: {count} steps of "
            f"{step:.2f} s, which is {step / simulation:.1f} simulations each."
        )
    for control in [("DG", 0), ("P", 1)]:
        for count in (0, 1):
            tracking(8, count, control)
        cases = [(0, control), *((10_000, control, sigma) for sigma in SIGMAS)]
        rounds = [[tracking(256, *case) for case in cases] for _ in range(7)]
        without, *read = np.median(rounds, axis=0)
        for sigma, (whole, solve) in zip(SIGMAS, read / without):
            print(
                f"10,000 sensors with sigma = {sigma:g}, {control} control: "
                f"{solve:.2f} x the solve, and {whole:.2f} x with its set-up."
            )
    cooling(2, 1)
    for name, sizes in {
        "steps": [(25, 10), (100, 10)],
        "sensors": [(10, 10_000), (10, 40_000)],
    }.items():
        (few,), (many,) = (medians(cooling, *size) for size in sizes)
        small, large = (cooling(*size, traced=True) for size in sizes)
        print(
            f"Four times the {name}: {many / few:.1f} x a Newton step's time, "
            f"and {large / small:.1f} x the memory."
        )


if __name__ == "__main__":
    main()
