"""Times dolfinx-adjoint with L-BFGS on the graded elastic body, and prints JSON.

    .venv-adjoint/bin/python benchmarks/rival.py N

`environment` makes .venv-adjoint, which sees the packages of .venv and adds dolfinx-adjoint.
The forward and adjoint solves use MUMPS. L-BFGS stops when the cost no longer changes.
"""

import json
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

PLACE = Path(__file__).parents[1] / ".venv-adjoint"
ALONE = ["dolfinx-adjoint==0.4.0", "fenicsx-compat==0.4.0"]  # these would pull a second DOLFINx
HELPERS = ["pyadjoint-ad==2026.10.0", "h5py"]


def environment():
    """The Python of .venv-adjoint, which is made if need be."""
    python, stamp = PLACE / "bin/python", PLACE / ".installed"
    if not stamp.exists():
        venv.create(PLACE, clear=True, symlinks=True)
        packages = sysconfig.get_path("purelib")
        link = PLACE / Path(packages).relative_to(sys.prefix) / "fetiocp.pth"
        link.write_text(f"import site; site.addsitedir({packages!r})\n")
        for library in Path(sys.prefix, "lib").iterdir():  # mpi4py looks for MPI beside Python
            if not (PLACE / "lib" / library.name).exists():
                (PLACE / "lib" / library.name).symlink_to(library)
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*install, "--no-deps", *ALONE], check=True)
        subprocess.run([*install, "--no-warn-conflicts", *HELPERS], check=True)
        stamp.touch()
    return str(python)


def solve(n):
    import fetiocp  # noqa: F401, which loads MPI

    import dolfinx_adjoint as da
    import pyadjoint
    import ufl
    from baselines import clamped
    from dolfinx import fem
    from elasticity import elastic_energy, graded, unit_domain
    from ufl import dx, inner

    pyadjoint.get_working_tape().clear_tape()
    pyadjoint.continue_annotation()
    mesh = unit_domain(2, n).mesh
    V, U = fem.functionspace(mesh, ("Lagrange", 1, (2,))), fem.functionspace(mesh, ("DG", 0, (2,)))
    y, u, v, x = da.Function(V), da.Function(U), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    start = time.perf_counter()
    problem = da.LinearProblem(
        elastic_energy(ufl.TrialFunction(V), v, graded(x)),
        inner(u, v) * dx,
        u=y,
        bcs=clamped(V),
        petsc_options=direct,
        adjoint_petsc_options=direct,
        petsc_options_prefix=f"rival{n}",
    )
    problem.solve()
    J = da.assemble_scalar(0.5 * inner(y - 0.4 * x, y - 0.4 * x) * dx + 0.005 * inner(u, u) * dx)
    costs = []
    reduced = pyadjoint.ReducedFunctional(
        J, pyadjoint.Control(u), eval_cb_post=lambda cost, _: costs.append(float(cost))
    )
    pyadjoint.minimize(reduced, "L-BFGS-B", options={"gtol": 0.0, "ftol": 1e-11, "maxiter": 500})
    return {"seconds": time.perf_counter() - start, "cost": min(costs), "iterations": len(costs)}


if __name__ == "__main__":
    solve(4)  # compiles the forms
    print(json.dumps(solve(int(sys.argv[1]))))
