/* Loading a row of numbers for each lane, by shuffles, which are far faster than gathers. */
#pragma once
#include "vector.h"

#if WIDTH == 8
#define FIRST_HALVES 0, 8, 1, 9, 2, 10, 3, 11
#define SECOND_HALVES 4, 12, 5, 13, 6, 14, 7, 15
#elif WIDTH == 4
#define FIRST_HALVES 0, 4, 1, 5
#define SECOND_HALVES 2, 6, 3, 7
#else
#define FIRST_HALVES 0, 2
#define SECOND_HALVES 1, 3
#endif

#ifdef __clang__
#define INTERLEAVE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define INTERLEAVE(a, b, ...) __builtin_shuffle(a, b, (ivec){__VA_ARGS__})
#endif
#define UNROLLED_FULLY _Pragma("GCC unroll 8")

/* Sets columns[k][i] = rows[i][offset + k], for k below a length that is a multiple of WIDTH. */
INLINE void transpose(vec *columns, const double *const *rows, int offset, int length) {
    UNROLLED_FULLY for (int first = 0; first < length; first += WIDTH) {
        vec *square = columns + first, next[WIDTH];
        UNROLLED_FULLY EACH_LANE(i) memcpy(&square[i], rows[i] + offset + first, sizeof(vec));
        UNROLLED_FULLY for (int done = 1; done < WIDTH; done *= 2) {
            UNROLLED_FULLY for (int i = 0; i < WIDTH / 2; i++) {
                next[2 * i] = INTERLEAVE(square[i], square[i + WIDTH / 2], FIRST_HALVES);
                next[2 * i + 1] = INTERLEAVE(square[i], square[i + WIDTH / 2], SECOND_HALVES);
            }
            UNROLLED_FULLY EACH_LANE(i) square[i] = next[i];
        }
    }
}
