"""PDE-constrained optimization on FEniCSx, by domain decomposition."""

from fetiocp.errors import ConvergenceError, FetiocpError, InputError

__all__ = ["ConvergenceError", "FetiocpError", "InputError"]
