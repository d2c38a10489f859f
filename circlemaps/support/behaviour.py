"""The classes of long-run behaviour, which atlases and Stiber's analyses share."""

from circlemaps._pickles import PickledEnum


class Behaviour(PickledEnum):
    """What spikes do in the long run, and the ways of having no answer."""

    LOCKED = 0
    """The spikes repeat, and perturbations shrink."""
    QUASIPERIODIC = 1
    """The phases drift round the cycle, and perturbations neither grow nor shrink."""
    WINDOWED = 2
    """Under a pacemaker: neither locked nor shown to be chaotic, and inside half of the cycle."""
    CHAOTIC = 3
    """The Lyapunov exponent is positive by more than three standard errors."""
    SILENT = 4
    """No spike after the transient."""
    UNDECIDED = 5
    """The run is too short to tell, or the transient is not over."""
    FAILED = 6
    """In a sweep: the equations could not be integrated, or the values make no model."""
    NEUTRAL = 7
    """In an atlas: the spikes repeat, but perturbations neither grow nor shrink."""
