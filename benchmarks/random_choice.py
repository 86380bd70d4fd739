"""The default's time over that of the fastest named method, on small problems drawn at random."""

import contextlib
import functools
import signal
import statistics

import fetiocp as oc

import everyday
import numpy as np
from choice import METHODS, takes
from elasticity import graded, unit_domain, volume_control
from unstructured import unstructured

COUNT = 200
RATIOS = 1.2, 1.5, 2.0


def source(dim, n, alpha, nu, **options):
    return everyday.source(dim, n, alpha, **options)


def semilinear(dim, n, alpha, nu, **options):
    return everyday.source(dim, n, alpha, cubic=20.0, **options)


def load(dim, n, alpha, nu, degree=1, mesher=unit_domain, **options):
    domain = mesher(dim, max(n // degree, 2))
    return volume_control(domain, alpha, graded, nu, degree=degree, **options)


def quadratic_load(dim, n, alpha, nu, **options):
    return load(dim, n, alpha, nu, degree=2, **options)


def lid(dim, n, alpha, nu, **options):
    return everyday.lid(dim, n, False, 100 * alpha, **options)


def elastic_lid(dim, n, alpha, nu, **options):
    return everyday.lid(dim, n, True, 100 * alpha, nu, **options)


def stokes(dim, n, alpha, nu, **options):
    return everyday.stokes(dim, n, alpha=alpha, **options)


SCALAR, VECTOR, FLOW = {2: 1, 3: 1}, {2: 2, 3: 3}, {2: 9, 3: 25}  # state dofs for each vertex
KINDS = {
    source: SCALAR,
    semilinear: SCALAR,
    lid: SCALAR,
    load: VECTOR,
    quadratic_load: VECTOR,
    everyday.traction: VECTOR,
    elastic_lid: VECTOR,
    stokes: FLOW,
}


def drawn(seed):
    """What builds the problem for any n, its own n, and a description."""
    rng = np.random.default_rng(seed)
    kind, dim = rng.choice(list(KINDS)), int(rng.integers(2, 4))
    dofs = 10 ** rng.uniform(2.8, 4.5 if dim == 2 else 4.1)
    n = max(round((dofs / KINDS[kind][dim]) ** (1 / dim) - 1), 3)
    alpha, nu = 10.0 ** -int(rng.integers(2, 7)), float(rng.choice([0.3, 0.3, 0.45, 0.49, 0.499]))
    build = functools.partial(kind, dim, alpha=alpha, nu=nu)
    free = oc.solve(build(min(n, 16 if dim == 2 else 4)), progress=False).control.x.array
    bound = float(10 ** rng.uniform(-1, 1.6) * np.sqrt(np.mean(free[free != 0] ** 2)))
    bounds = [None, (-bound, bound), (0, bound), (None, bound)][
        rng.choice(4, p=[0.3, 0.5, 0.1, 0.1])
    ]
    material = f", nu = {nu}" * (KINDS[kind] is VECTOR)
    text = f"`{kind.__name__}`, {dim}D, n = {n}, alpha = {alpha:g}{material}"
    mesher = unstructured if rng.random() < 1 / 3 else unit_domain
    text += ", bounded" * bool(bounds) + ", unstructured" * (mesher is unstructured)
    return functools.partial(build, bounds=bounds, mesher=mesher), n, text


@contextlib.contextmanager
def time_limit(limit):
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def seconds(problem, kind, limit):
    """Infinity for a named method that fails, or takes longer than the limit."""
    try:
        with time_limit(limit):
            return oc.solve(problem, kind and kind(), progress=False).timings["total"]
    except (TimeoutError, oc.FetiocpError):
        if kind is None:
            raise
        return np.inf


def ratio(build, n):
    """Of the medians of three runs. A method that is slower than the default has only one."""
    takes(None, build(3))
    kinds = [kind for kind in METHODS if takes(kind, build(3))]
    times = {None: [seconds(build(n), None, 600)]}
    for kind in kinds:
        if (time := seconds(build(n), kind, 1.2 * times[None][0])) < np.inf:
            times[kind] = [time]
    for _ in range(2):
        for kind, each in times.items():
            each.append(seconds(build(n), kind, 600))
    medians = [statistics.median(each) for each in times.values()]
    return medians[0] / min(medians), medians[0]


def main():
    def give_up(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, give_up)
    rows = [(*ratio(build, n), text) for build, n, text in map(drawn, range(COUNT))]
    ratios = np.array([row[0] for row in rows])
    within = ", ".join(f"{np.sum(ratios <= most)} within {most}" for most in RATIOS)
    print(f"Of {COUNT} problems: {within}. The median is {np.median(ratios):.2f}.\n")
    print("| problem | the default | over the fastest |\n|---|---|---|")
    for each, time, text in sorted(rows, reverse=True):
        if each > 1.5:
            print(f"| {text} | {time:.3f} s | {each:.2f} |")


if __name__ == "__main__":
    main()
