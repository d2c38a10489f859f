"""How a computation ended. `c/job.h` has the same numbers."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    NEVER = 1  # the neuron never fires again
    BUDGET = 2
    INVALID = 3  # the model has no finite value on the way
    RESET = 4  # the reset is not below the threshold, or the refractory period is negative
    DEGENERATE = 5  # the closed form loses too many digits here; the Taylor kernel must take over
    STOPPED = 6  # by Ctrl-C, or by a call that was meant to be short
    LOCKED = 7
    NEUTRAL = 8  # orbits close, to rounding, but do not attract
    UNDECIDED = 9
    CLOSE_CALL = 10  # a walk has passed within rounding of a jump or a corner: see breaks.py
