"""Decides which of several methods solves for the next active set, by the work that they count.

Which is the cheapest shows only on the way, and changes with the set. All prices are in iterations
of CG in the control. None comes from a clock, so a solve takes the same course each time.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fetiocp.optimizers.models import Model

_RETURN = 10.0  # the price of going back to a method, which keeps two equal ones from alternating
_DOUBT = 1.15  # how much dearer than the rival a solve may seem, as the prices are rough
_CREDIT = 2.0  # solves of the rival, up to which what was saved pays for a dear solve
_WORTH_A_TRY = 15.0  # the price of a solve, from which CG may be cheaper
_SETS_TO_COME = 4.0  # at least, once the model is shifted or has a barrier
_PAUSE = 6.0  # how many times the work that CG has wasted passes before its next try


class Prices(NamedTuple):
    """Those of one method.

    Attributes:
        entry: For building its model, with what all sets share.
        per_set: For a system that is not the one before.
        guess: The iterations of a first solve.
        is_erratic: Whether one set's iterations say little of the next one's, as for CG. Such a
            method only ever has a try, and is never the one to fall back on.
    """

    entry: float
    per_set: float
    per_iteration: float
    guess: float = 0.0
    is_erratic: bool = False


class Member:
    """A method. `model` builds its model of the cost, about the problem's present controls."""

    def __init__(self, name: str, model: Callable[[], Model], prices: Prices) -> None:
        self.name, self.model = name, model
        self.entry, self.per_set, self.per_iteration, self.iterations, self.is_erratic = prices

    def price(self, is_new: bool = True, iterations: float | None = None) -> float:
        """Of a solve, by default with as many iterations as the last."""
        count = self.iterations if iterations is None else iterations
        return is_new * self.per_set + count * self.per_iteration


class Team:
    """The first member starts. One gives way when it has lost as much as a change would cost.

    CG has a try when a long run lies ahead. It is fast on a shifted model, or if few are free.
    """

    def __init__(self, members: Sequence[Member], announce: Callable[[str], None]) -> None:
        self._members, self._announce = list(members), announce
        self.first = self.current = members[0]
        self._lost = self._pause = 0.0
        self.has_changed = False

    def choose(self, is_long_run: bool) -> None:
        """For a new set."""
        rival = self._rival()
        if rival and self._lost > rival.entry:
            self._change_to(rival)
        elif is_long_run and (hopeful := self._hopeful()):
            self._change_to(hopeful)

    def allowance(self) -> float:
        """The iterations after which the current member had better be interrupted."""
        if (rival := self._rival()) is None or not self.current.per_iteration:
            return math.inf
        return (max(rival.entry - self._lost, 0.0) + rival.price()) / self.current.per_iteration

    def book(self, is_new: bool, iterations: int) -> None:
        """Count a solve of the current member."""
        member, price = self.current, self.current.price(is_new, iterations)
        if is_new and not member.is_erratic:
            member.iterations = iterations
        if rival := self._rival():
            loss = price - _DOUBT * rival.price(is_new)
            self._lost = max(self._lost + loss, -_CREDIT * rival.price())
        self._pause -= price

    def give_way(self, for_good: bool) -> bool:
        """Within a solve. Say if there is anyone to go on."""
        if (rival := self._rival()) is None:
            return False
        if for_good:
            self._members.remove(self.current)
        self._change_to(rival)
        return True

    def _rival(self) -> Member | None:
        others = [m for m in self._members if m is not self.current and not m.is_erratic]
        return min(others, key=lambda m: m.entry + _SETS_TO_COME * m.price(), default=None)

    def _hopeful(self) -> Member | None:
        price = self.current.price()
        if self._pause > 0 or self.current.is_erratic or price < _WORTH_A_TRY:
            return None
        erratic = (m for m in self._members if m.is_erratic)
        return next((m for m in erratic if m.entry < _SETS_TO_COME * price / 2), None)

    def _change_to(self, member: Member) -> None:
        if self.current.is_erratic:
            self._pause = _PAUSE * (member.price() + _RETURN)
        self.current.entry, self.current, self._lost = _RETURN, member, 0.0
        self.has_changed = True
        self._announce(f"going on with {member.name}")
