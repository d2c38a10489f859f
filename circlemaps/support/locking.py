"""Mode lockings, as ratios of integers."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction

from circlemaps._pickles import Pickled
from circlemaps.errors import InputError
from circlemaps.support.arguments import whole_number


@dataclass(frozen=True, eq=False)
class Locking(Pickled):
    """`spikes` spikes in `cycles` cycles of the drive, written `"spikes:cycles"`.

    It equals that string, and is accepted wherever the string is.

    >>> Locking(2, 3).rotation, Locking(2, 3) == "2:3"
    (Fraction(3, 2), True)
    >>> print(Locking(2, 3))
    2:3
    """

    spikes: int
    cycles: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "spikes", whole_number(self.spikes, "spikes", 1))
        object.__setattr__(self, "cycles", whole_number(self.cycles, "cycles", None))

    @property
    def rotation(self) -> Fraction:
        """The rotation number: cycles per spike."""
        return Fraction(self.cycles, self.spikes)

    def __eq__(self, other: object) -> bool:
        return str(self) == str(other) if isinstance(other, str | Locking) else NotImplemented

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        return f"{self.spikes}:{self.cycles}"


def as_locking(given: "str | Locking") -> Locking:
    """Read a locking, which must be in lowest terms."""
    match = re.fullmatch(r"\s*([0-9]{1,18})\s*:\s*(-?[0-9]{1,18})\s*", str(given))
    if match is None:
        raise InputError(f"A locking is written 'spikes:cycles', such as '2:3', not {given!r}.")
    locking = Locking(int(match[1]), int(match[2]))
    if (common := math.gcd(locking.spikes, locking.cycles)) > 1:
        lowest = Locking(locking.spikes // common, locking.cycles // common)
        raise InputError(f"Give the locking {locking} in lowest terms, as {lowest}.")
    return locking
