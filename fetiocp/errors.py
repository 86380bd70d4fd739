"""The exceptions of fetiocp. Each is raised on all ranks together."""

from typing import Any

type LastResult = Any  # a Result or None, whose class lies in a layer above this one


class FetiocpError(Exception):
    """Base of every error that fetiocp raises, on all ranks together.

    By itself it stands for a fault of the machine, such as too little memory or no compiler.
    """


class InputError(FetiocpError):
    """The input is wrong, or the chosen method does not apply to it."""


class ConvergenceError(FetiocpError):
    """An iteration stopped short of its tolerance.

    The `message` says why, and what to try. `result` is the `Result` of the last iterate.
    """

    def __init__(self, message: str, result: LastResult = None) -> None:
        super().__init__(message)
        self.result = result


class SingularError(InputError):
    """A factorization met a singular matrix. Callers that can regularize catch this."""
