"""Iterations and steps that should not grow with the mesh, or as alpha falls."""

import fetiocp as oc

import everyday
from elasticity import unit_domain, volume_control


def show(label, problems, method=None):
    counts = [oc.solve(problem, method, progress=False).iterations for problem in problems]
    print(f"| {label} | {' / '.join(map(str, counts))} |", flush=True)


def main():
    print("| problem | iterations |\n|---|---|")
    for alpha in (1e-6, 1e-7, 1e-8):
        problems = (everyday.bounded(2, n, alpha) for n in (48, 128, 384))
        show(f"`bounded`, alpha = {alpha:g}, n = 48 / 128 / 384", problems)
    for dim, n, steps in (2, 32, 25), (2, 32, 400), (2, 96, 100), (3, 12, 100):
        problems = (everyday.heat(dim, n, steps, alpha) for alpha in (1e-2, 1e-4, 1e-6, 1e-8))
        show(f"`heat`, {dim}D, n = {n}, {steps} steps, alpha = 1e-2 / 1e-4 / 1e-6 / 1e-8", problems)
    problems = (everyday.source(2, 128, alpha) for alpha in (1e-2, 1e-6, 1e-10))
    show("Poisson by `Multigrid`, n = 128, alpha = 1e-2 / 1e-6 / 1e-10", problems, oc.Multigrid())
    problems = (volume_control(unit_domain(2, 128), nu=nu) for nu in (0.3, 0.49))
    show("the elastic body by `Multigrid`, n = 128, nu = 0.3 / 0.49", problems, oc.Multigrid())
    for kind in ("temperature", "displacement"):
        problems = (everyday.lid(2, n, kind == "displacement") for n in (64, 128, 256))
        show(f"`lid`, a {kind} set on the boundary, n = 64 / 128 / 256", problems, oc.Multigrid())
    problems = (everyday.lid(2, n, elastic=True, bounds=(0, 1)) for n in (64, 128, 256))
    show("`lid`, that displacement between 0 and 1, n = 64 / 128 / 256", problems)


if __name__ == "__main__":
    main()
