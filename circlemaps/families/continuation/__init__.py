"""The numerics of tongues: their edges are the zeros of the extremes of `φⁿ(x) - x - m`."""
