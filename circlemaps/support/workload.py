"""Requests that would run for hours, which are refused before they start."""

from circlemaps.errors import BudgetError

# Spikes that follow one another cannot be shared among lanes or threads. One takes about 1e-7 s
# in C at best, and 1e-4 s in Python, so each limit is a quarter of an hour or more.
_MOST_COMPILED = 10**10
_MOST_INTERPRETED = 10**7


def require_time_for(spikes: float, is_compiled: bool, what: str = "This orbit") -> None:
    """Refuse one orbit of more spikes than the engine can follow in reasonable time."""
    most = _MOST_COMPILED if is_compiled else _MOST_INTERPRETED
    if spikes > most:
        raise BudgetError(
            f"{what} takes about {min(spikes, 1e300):.2g} spikes, one after another, and the "
            f"limit is {most:.0e}{'' if is_compiled else ' without the compiled engine'}."
        )
