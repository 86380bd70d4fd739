"""The default's time over that of the fastest named method, on both sides of its thresholds."""

import functools
import statistics

import fetiocp as oc

import everyday
from elasticity import graded, unit_domain, volume_control

METHODS = oc.Direct, oc.FETIDP, oc.Multigrid, oc.Reduced
SCALAR = {2: (16, 32, 42, 44, 64, 132), 3: (6, 8, 9, 10, 12, 18)}  # cells along a side
BOXED = {2: (16, 30, 32, 76, 142, 144), 3: (8, 12, 14, 15, 17, 18)}
BOXED_VECTOR = {2: (16, 22, 48, 76, 98, 100), 3: (5, 6, 8, 10, 11, 13, 14)}
VECTOR = {2: (16, 30, 32, 48, 96), 3: (4, 5, 6, 8, 12)}
FLOW = {2: (8, 16, 18, 22, 24, 32), 3: (3, 4, 5, 6)}


def poisson(dim, n):
    return everyday.source(dim, n, 1e-4)


def elastic(dim, n):
    return volume_control(unit_domain(dim, n), young=graded)


def loose_box(dim, n):
    """Its control never reaches a bound."""
    return everyday.source(dim, n, 1e-6, bounds=(-1e5, 1e5))


def tight_box(dim, n):
    """Nearly all of its control ends on a bound."""
    return everyday.source(dim, n, 1e-6, bounds=(-15, 15))


def bounded_load(dim, n):
    """A load that is bounded on an elastic body, and ends on its bounds in part."""
    return volume_control(unit_domain(dim, n), young=graded, bounds=(-0.5, 0.5))


def rubber(dim, n):
    return volume_control(unit_domain(dim, n), young=graded, nu=0.499)


def bounded_rubber(dim, n):
    return volume_control(unit_domain(dim, n), young=graded, nu=0.49, bounds=(-0.5, 0.5))


def loose_load(dim, n):
    """Its control never reaches a bound."""
    return volume_control(unit_domain(dim, n), young=graded, nu=0.49, bounds=(-1e4, 1e4))


def tight_lid(dim, n):
    return everyday.lid(dim, n, elastic=True, bounds=(-0.3, 0.3))


PROBLEMS = {
    poisson: SCALAR,
    everyday.semilinear: SCALAR,
    everyday.bounded: SCALAR,
    loose_box: BOXED,
    tight_box: BOXED,
    everyday.conductivity: SCALAR,
    elastic: VECTOR,
    rubber: {2: (32, 58, 60, 98, 100), 3: (5, 6, 7, 8, 12)},
    bounded_load: BOXED_VECTOR,
    bounded_rubber: BOXED_VECTOR,
    loose_load: BOXED_VECTOR,
    everyday.traction: VECTOR,
    everyday.lid: {2: (32, 50, 58, 68, 70, 132), 3: (8, 10, 11, 12, 18)},
    tight_lid: {2: (24, 40, 64, 132), 3: (6, 8, 14)},
    everyday.stokes: FLOW,
    everyday.navier_stokes: FLOW,
    everyday.inflow: FLOW,
}


def seconds(problem, kind=None):
    return oc.solve(problem, kind and kind(), progress=False).timings["total"]


def takes(kind, problem):
    """Asking also compiles the forms."""
    try:
        seconds(problem, kind)
    except oc.InputError:
        return False
    return True


def medians(build, kinds):
    """They take turns, five times, and up to fifteen if the default's solves are short."""
    rounds = []
    while len(rounds) < 5 or (len(rounds) < 15 and sum(first for first, *_ in rounds) < 1):
        rounds.append([seconds(build(), kind) for kind in (None, *kinds)])
    return map(statistics.median, zip(*rounds))


def ratios(build, dim, sides):
    """For each side, that ratio and the fastest method. One that falls far behind drops out."""
    kinds = [kind for kind in METHODS if takes(kind, build(dim, 3))]
    for n in sides:
        default, *named = medians(functools.partial(build, dim, n), kinds)
        yield default / min(named), n, kinds[named.index(min(named))].__name__
        kinds = [kind for kind, time in zip(kinds, named) if time < 3 * default]


def main():
    print("| problem | 2D | 3D |\n|---|---|---|")
    for build, sizes in PROBLEMS.items():
        worst = (max(ratios(build, dim, sides)) for dim, sides in sizes.items())
        cells = (f"{ratio:.2f} (n = {n}, `{name}`)" for ratio, n, name in worst)
        print(f"| `{build.__name__}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
