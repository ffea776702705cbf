/* Time an export: "caller capture.bin ROUNDS" prints the nanoseconds of each call. With 0 it makes one estimate. */
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "uplink.h"

enum { REALS = 2 * UPLINK_N_PILOTS * UPLINK_N_ANTENNAS, MOST = 2000 };
static float r[MOST][REALS], h[2 * UPLINK_N_ANTENNAS];
static _Alignas(64) unsigned char workspace[UPLINK_WORKSPACE_BYTES];

static long now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1000000000L + t.tv_nsec;
}

int main(int argc, char **argv) {
    FILE *in = argc == 3 ? fopen(argv[1], "rb") : NULL;
    long rounds = in ? atol(argv[2]) : 0, *times = calloc((size_t)rounds + 1, sizeof *times);
    size_t count = in ? fread(r, sizeof r[0], rounds ? MOST : 1, in) : 0;
    if (!count || !times) return 1;
    for (long i = 0; i <= rounds; i++) {
        long start = now();
        if (uplink_estimate(r[(size_t)i % count], FASTEM_COMPLEX64, UPLINK_NOISE_VAR, NULL, h, NULL, workspace) <= 0)
            return 1;
        times[i] = now() - start;
    }
    for (long i = 1; i <= rounds; i++) printf("%ld\n", times[i]);
    return 0;
}
