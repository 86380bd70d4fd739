"""FETI-DP iteration counts beside those that Herzog and Rheinbach publish.

python benchmarks/published.py [--largest CELLS]
"""

import argparse

import fetiocp as oc

from elasticity import unit_domain, volume_control

_SIDES = (2, 4, 6, 8, 10, 12, 16, 20, 24, 28, 32, 36, 40, 48, 56, 64)
_WEAK_SCALING = {
    2: (
        (8, 14, 15, 15, 16, 16, 16, 16, 16, 16, 16, 16, 16, 16, 16, 16),
        (9, 14, 16, 16, 16, 17, 17, 17, 18, 18, 18, 18, 18, 18, 18, 19),
    ),
    4: (
        (11, 19, 22, 24, 24, 25, 25, 25, 25, 26, 26, 26, 26, 26, 26, 26),
        (11, 20, 24, 25, 25, 26, 26, 26, 26, 26, 27, 27, 27, 27, 27, 27),
    ),
    8: (
        (13, 25, 30, 32, 33, 34, 35, 36, 36, 36, 37, 37, 37, 37, 37, 37),
        (14, 27, 32, 34, 36, 38, 38, 39, 39, 40, 40, 41, 41, 41, 41, 41),
    ),
}
_SUBDOMAIN_SIZE = {
    2: ((8, 12, 14), (9, 13, 14)),
    12: ((14, 23, 28), (14, 25, 31)),
    96: ((19, 34, 46), (19, 38, 50)),
    128: ((19, 36, 49), (20, 39, 52)),
}
_ALPHA = {1.0: (19, 20), 1e-1: (22, 22), 1e-2: (24, 25), 1e-3: (23, 24), 1e-4: (19, 21)}

# (table, subdomains along a side, H/h, alpha, GMRES, QMR)
ROWS = [
    *(
        (1, side, ratio, 1e-2, *counts)
        for ratio, columns in _WEAK_SCALING.items()
        for side, *counts in zip(_SIDES, *columns, strict=True)
    ),
    *(
        (2, side, ratio, 1e-2, *counts)
        for ratio, columns in _SUBDOMAIN_SIZE.items()
        for side, *counts in zip((2, 3, 4), *columns, strict=True)
    ),
    *((3, 8, 4, alpha, *counts) for alpha, counts in _ALPHA.items()),
]
PAPER = {"coarse": "vertices", "scaling": "multiplicity"}


def iterations(side, ratio, alpha, *variants):
    problem = volume_control(unit_domain(2, side * ratio), alpha)
    counts = []
    for options in variants:
        for field in (problem.state, problem.control, problem.adjoint):
            field.x.array[:] = 0
        method = oc.FETIDP((side, side), **options)
        counts.append(oc.solve(problem, method, progress=False).iterations)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--largest", type=int, default=512, help="cells along a side")
    largest = parser.parse_args().largest
    speaks = unit_domain(2, 1).mesh.comm.rank == 0
    if speaks:
        print("| table | subdomains | H/h | alpha | GMRES | ours | QMR | ours | default |")
        print("|---" * 9 + "|")
    for table, side, ratio, alpha, gmres, qmr in ROWS:
        if side * ratio <= largest:
            ours = iterations(side, ratio, alpha, PAPER, PAPER | {"krylov": "qmr"}, {})
            cells = (table, f"{side} x {side}", ratio, alpha, gmres, ours[0], qmr, *ours[1:])
            if speaks:
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
