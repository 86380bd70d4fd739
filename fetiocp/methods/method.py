"""What all methods have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from fetiocp.errors import InputError
from fetiocp.results.record import Record

ROUND_OFF_LIMIT = 1e-6
"""The largest optimality that is accepted where round-off stops all progress."""


@dataclass
class Outcome:
    """How a method ended. The last iterate is in the problem's `Function`s.

    `failure` says why it did not converge and what to try. `extras` go into the `Result`.
    """

    optimality: float
    failure: str | None = None
    extras: dict[str, Any] = field(default_factory=dict)


class Method:
    """A choice of algorithm with its options. It holds no data of any problem."""

    def _run(self, problem: Any, record: Record) -> Outcome:
        raise NotImplementedError

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


def workspace[T](problem: Any, key: tuple[Any, ...], build: Callable[[], T]) -> T:
    """What `build` makes, kept with the problem for as long as solves ask with the same key."""
    if problem._workspace is None or problem._workspace[0] != key:
        problem._workspace = None  # frees the old factors before the new ones are made
        problem._workspace = (key, build())
    return problem._workspace[1]


def not_convex() -> InputError:
    return InputError(
        "J is not convex in the control, so its stationary point is no minimum. "
        "Check the signs of its terms, or give the control cost a larger weight."
    )


def choice(name: str, value: Any, *allowed: Any) -> Any:
    if value not in allowed:
        raise InputError(f"{name}={value!r} is not known. Use {' or '.join(map(repr, allowed))}.")
    return value


def positive(name: str, value: Any, below: float = float("inf")) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < below:
        limit = f" below {below:g}" if below < float("inf") else ""
        raise InputError(f"{name}={value!r} is not valid. Give a positive number{limit}.")
    return float(value)


def count(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise InputError(f"{name}={value!r} is not valid. Give a whole number of at least 1.")
    return int(value)
