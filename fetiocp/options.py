"""Checks of plain arguments."""

from numbers import Integral, Real
from typing import Any

from fetiocp.errors import InputError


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
