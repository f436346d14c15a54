/* Two first passages by plain methods, with no code of the package and a generator of its own.
 *
 *     passage holes PATHS   the chance of crossing the three-hole potential
 *     passage spins PATHS   the mean time for 64 x 64 Ising spins to reverse
 *
 * Each prints its estimate and the standard error. With "lagged" as a third argument, the random
 * numbers come from r[n] = r[n - 3] + r[n - 31], the recurrence of glibc's rand().
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static uint32_t past[32], drawn;
static int lagged;

static uint64_t splitmix(void) {
    static uint64_t state = 1;
    uint64_t z = state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return z ^ z >> 31;
}

static double uniform(void) {
    if (!lagged) return ((splitmix() >> 11) + 0.5) / 0x1p53;
    uint32_t word = past[(drawn - 3) & 31] + past[(drawn - 31) & 31];
    past[drawn++ & 31] = word;
    return (word + 0.5) / 0x1p32;
}

/* Whether one path reaches the right well before the left. */
static double holes(void) {
    for (double x = -0.75, y = 0;;) {
        double low = y - 1 / 3., high = y - 5 / 3.;
        double hill = 6 * exp(-x * x - low * low), upper = 6 * exp(-x * x - high * high);
        double east = 10 * exp(-(x - 1) * (x - 1) - y * y), west = 10 * exp(-(x + 1) * (x + 1) - y * y);
        double along_x = 0.8 * x * x * x + (upper - hill) * x + east * (x - 1) + west * (x + 1);
        double along_y = 0.8 * low * low * low - hill * low + upper * high + (east + west) * y;
        double kick = sqrt(-4 * 0.01 / 4.1 * log(uniform())), angle = 2 * M_PI * uniform();
        x += kick * cos(angle) - 0.01 * along_x;
        y += kick * sin(angle) - 0.01 * along_y;
        if ((x - 1) * (x - 1) + y * y <= 0.04) return 1;
        if ((x + 1) * (x + 1) + y * y <= 0.04) return 0;
    }
}

/* Metropolis at random sites, of which 4,096 attempts take a unit of time. */
static double spins(void) {
    unsigned char up[4096] = {0};
    double chances[2][5];
    long attempts = 0;
    for (int own = 0; own < 2; own++)
        for (int n = 0; n < 5; n++)
            chances[own][n] = 0x1p32 * exp(-2 * 0.54 * (2 * own - 1) * (2 * n - 4 + 0.07));
    for (int count = 0; count < 0.95 * 4096; attempts++) {
        uint64_t bits = splitmix();
        int at = bits & 4095, row = at & ~63;
        int around = up[(at + 64) & 4095] + up[(at - 64) & 4095];
        around += up[row | ((at + 1) & 63)] + up[row | ((at - 1) & 63)];
        if (bits >> 32 < chances[up[at]][around]) count += (up[at] ^= 1) ? 1 : -1;
    }
    return attempts / 4096.;
}

int main(int count, char **words) {
    double paths = atof(words[2]), sum = 0, squares = 0;
    int has_spins = !strcmp(words[1], "spins");
    lagged = count > 3;
    for (int n = 0; n < 32; n++) past[n] = splitmix();
    for (long n = 0; n < paths; n++) {
        double found = has_spins ? spins() : holes();
        sum += found, squares += found * found;
    }
    printf("%.5g %.2g\n", sum / paths, sqrt(squares - sum * sum / paths) / paths);
}
