/* Coupled Euler paths of a geometric Brownian motion, vectorised over paths: Threefry, float32 normals, and a
 * state of the type REAL, which the command line defines.
 * Returns the mean square of the difference between the fine and the coarse payoff. */
#include <math.h>
#include <stdint.h>

#define LANES 512

static inline void threefry(uint32_t *x, uint32_t *y, uint32_t low, uint32_t high) {
    static const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    const uint32_t words[3] = {low, high, low ^ high ^ 0x1BD11BDAu};
    *x += low;
    *y += high;
#pragma GCC unroll 20
    for (int round = 0; round < 20; round++) {
        *x += *y;
        *y = (*y << turns[round % 8] | *y >> (32 - turns[round % 8])) ^ *x;
        if (round % 4 == 3) {
            *x += words[(round / 4 + 1) % 3];
            *y += words[(round / 4 + 2) % 3] + round / 4 + 1;
        }
    }
}

double mean_square(int paths, int steps) {
    const REAL growth = 0.05 / steps, spread = 0.2 / sqrt(steps);
    double sum = 0;
    for (int base = 0; base < paths; base += LANES) {
        REAL price[2][LANES];
        for (int lane = 0; lane < LANES; lane++) price[0][lane] = price[1][lane] = 100;
        for (int pair = 0; pair < steps / 2; pair++) {
#pragma omp simd
            for (int lane = 0; lane < LANES; lane++) {
                uint32_t x = pair, y = base + lane;
                threefry(&x, &y, 2024, 11);
                float length = sqrtf(-2 * logf(((int32_t)(x >> 1) + 0.5f) / 2147483648.0f));
                float turn = (int32_t)y * (3.14159265f / 2147483648.0f);
                REAL first = spread * (length * sinf(turn)), second = spread * (length * sinf(turn + 1.57079633f));
                price[0][lane] *= (1 + growth + first) * (1 + growth + second);
                price[1][lane] *= 1 + 2 * growth + first + second;
            }
        }
        for (int lane = 0; lane < LANES; lane++) {
            REAL gap = fmax(price[0][lane], 100) - fmax(price[1][lane], 100);
            sum += gap * gap;
        }
    }
    return sum / paths;
}
