"""The random numbers of `c/random.h` and `c/random_rows.h`, in numpy."""

import secrets

import numpy as np
from numpy.typing import ArrayLike, NDArray

from circlemaps.support.arguments import whole_number
from circlemaps.support.arrays import Floats

_LOW = 0xFFFFFFFF


def chosen_seed(seed: int | None) -> int:
    """`seed`, checked, or a fresh one that the result can report."""
    return secrets.randbits(63) if seed is None else whole_number(seed, "seed", 0)


def key_of(seed: int) -> int:
    """The generator's 64-bit key for a seed of any size."""
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


def philox(key: int, trial: ArrayLike, stream: int, block: ArrayLike) -> NDArray[np.uint64]:
    """The four 32-bit words of Philox4x32-10, on the first axis. `trial` and `block` broadcast."""
    trial, block = np.broadcast_arrays(np.asarray(trial, np.uint64), np.asarray(block, np.uint64))
    a, b, c, d = block & _LOW, block >> 32 | stream << 24, trial & _LOW, trial >> 32
    low, high = key & _LOW, key >> 32
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = second >> 32 ^ b ^ low, second & _LOW, first >> 32 ^ d ^ high, first & _LOW
        low, high = (low + 0x9E3779B9) & _LOW, (high + 0xBB67AE85) & _LOW
    return np.array([a, b, c, d])


def uniforms(key: int, trial: ArrayLike, stream: int, block: ArrayLike) -> Floats:
    """Four deviates, uniform on (0, 1), on the first axis."""
    return (philox(key, trial, stream, block).astype(np.float64) + 0.5) / 2**32


def gaussians(key: int, trial: ArrayLike, stream: int, block: ArrayLike) -> Floats:
    """Four standard Gaussian deviates, on the first axis."""
    words = philox(key, trial, stream, block)
    first, second = words[0::2], words[1::2]
    uniform = ((first << 8 | second >> 24) + 0.5) / 2**40
    return _box_muller(uniform, ((second & 0xFFFFFF) + 0.5) / 2**24 - 0.5)


class Stream:
    """An SFC64 generator for each trial, whose first state comes from Philox."""

    def __init__(self, key: int, trials: ArrayLike, stream: int) -> None:
        words = np.concatenate([philox(key, np.atleast_1d(trials), stream, i) for i in (0, 1)])
        self.state, self.count = tuple(words[0:6:2] | words[1:6:2] << 32), 0

    def bits(self) -> NDArray[np.uint64]:
        """The next 64 bits of each trial."""
        a, b, c = self.state
        bits = a + b + self.count
        self.state = b ^ b >> 11, c + (c << 3), (c << 24 | c >> 40) + bits
        self.count += 1
        return np.asarray(bits)

    def gaussians(self, pairs: int) -> Floats:
        """The next `2 * pairs` standard Gaussian deviates of each trial, on the first axis."""
        bits = np.array([self.bits() for _ in range(pairs)])
        uniform = ((bits >> 33 << 8 | bits >> 24 & 0xFF) + 0.5) / 2**39
        # 24 bits give an angle within a quarter of a turn of 0, and one more gives the side.
        angle = (((bits & 0xFFFFFF ^ 0x800000) + 0.5) / 2**24 - 0.5) / 2
        return _box_muller(uniform, angle + (bits >> 32 & 1) / 2)


def _box_muller(uniform: Floats, turns: Floats) -> Floats:
    radius, angle = np.sqrt(-2 * np.log(uniform)), 2 * np.pi * turns
    deviates = np.empty((2 * len(radius), *radius.shape[1:]))
    deviates[0::2], deviates[1::2] = radius * np.cos(angle), radius * np.sin(angle)
    return deviates
