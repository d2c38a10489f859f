import ctypes

import numpy as np
import pytest
from scipy import stats

from circlemaps.engine.native import compiler
from circlemaps.engine.noise import deviates

SOURCE = """
#include "random_rows.h"
void draw_rows(uint64_t key, uint64_t first, int rows, int turns, double *out) {
    static struct generator generators[ROWS];
    static half_fvec deviates[4][ROWS];
    seed_rows(generators, rows, key, first + (uvec){0}, 7);
    for (int turn = 0; turn < turns; turn++) {
        gaussian_rows(generators, rows, turn, deviates);
        for (int i = 0; i < 4; i++)
            for (int r = 0; r < rows; r++) *out++ = widened(deviates[i][r])[WIDTH - 1];
    }
}
void draw(uint64_t key, uint64_t trial, unsigned stream, uint64_t first, int count, double *out) {
    for (int k = 0; k < count; k++) {
        vec both[8];
        gaussians(key, trial + (uvec){0}, stream, first + k, both);
        uniforms(key, trial + (uvec){0}, stream, first + k, both + 4);
        for (int i = 0; i < 8; i++) out[i * count + k] = both[i][WIDTH - 1];
    }
}
"""


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers published with Random123
        ((0, 0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            0x299F31D0_A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_published_words(counter, key, expected):
    a, b, c, d = counter
    words = deviates.philox(key, d << 32 | c, b >> 24, (b & 0xFFFFFF) << 32 | a)
    assert tuple(words) == expected


def test_a_stream_has_the_bits_of_numpys_sfc64():
    stream, theirs = deviates.Stream(3, 2**40, 0), np.random.SFC64()
    state = np.append(stream.state, np.uint64(0))
    theirs.state = theirs.state | {"state": {"state": state}}
    np.testing.assert_array_equal([stream.bits()[0] for _ in range(100)], theirs.random_raw(100))


def test_c_and_numpy_draw_the_same_numbers():
    library = compiler.load(SOURCE)
    if library is None:
        pytest.skip("no C compiler")
    key, trial, first, out = deviates.key_of(3), 2**40 + 5, 2**32 - 100, np.empty((8, 5000))
    wide = ctypes.c_uint64
    library.draw(wide(key), wide(trial), 7, wide(first), 5000, ctypes.c_void_p(out.ctypes.data))
    blocks = first + np.arange(5000)
    np.testing.assert_allclose(out[:4], deviates.gaussians(key, trial, 7, blocks), atol=1e-12)
    np.testing.assert_array_equal(out[4:], deviates.uniforms(key, trial, 7, blocks))
    out = np.empty((400, 78))
    library.draw_rows(wide(key), wide(trial), 78, 100, ctypes.c_void_p(out.ctypes.data))
    errors = abs(out - deviates.Stream(key, trial + np.arange(78), 7).gaussians(200))
    assert errors.mean() < 2e-7
    assert errors.max() < 1e-4  # single precision is coarsest where the radius is near 0


def test_deviates_are_gaussian_and_independent():
    blocks = np.arange(50_000)
    rows = np.concatenate(
        [deviates.gaussians(1, trial, stream, blocks) for trial, stream in [(0, 0), (1, 0), (0, 1)]]
    )
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.001
    for power in (1, 2):
        assert abs(np.corrcoef(rows**power) - np.eye(12)).max() < 4.5 / np.sqrt(len(blocks))


def test_streams_are_gaussian_and_independent_across_trials_and_steps():
    drawn = deviates.Stream(1, np.arange(20_000), 0).gaussians(10)
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 0.001
    rows = np.concatenate([drawn[:, 0::2], drawn[:, 1::2]])
    for power in (1, 2):
        assert abs(np.corrcoef(rows**power) - np.eye(40)).max() < 4.5 / np.sqrt(10_000)
