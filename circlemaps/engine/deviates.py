"""The random numbers of `c/random.h`, in numpy: a function of key, trial, stream and block."""

import secrets

import numpy as np
from numpy.typing import ArrayLike, NDArray

from circlemaps.model.values import Floats, whole_number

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
    radius = np.sqrt(-2 * np.log(((first << 8 | second >> 24) + 0.5) / 2**40))
    angle = 2 * np.pi * (((second & 0xFFFFFF) + 0.5) / 2**24 - 0.5)
    deviates = np.empty(words.shape)
    deviates[0::2], deviates[1::2] = radius * np.cos(angle), radius * np.sin(angle)
    return deviates
