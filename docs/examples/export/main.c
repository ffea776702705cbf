/* Estimate the channels behind a file of packed bits, on several threads.
 *
 *     receive capture.bits estimates.bin
 */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "uplink.h"

enum { THREADS = 4, REALS = 2 * UPLINK_N_USERS * UPLINK_N_TAPS * UPLINK_N_ANTENNAS };

struct share {
    const unsigned char *bits;
    uplink_real *h;
    size_t first, count;
    int32_t status;
};

static void *work(void *argument) {
    struct share *share = argument;
    void *workspace = aligned_alloc(64, UPLINK_WORKSPACE_BYTES);
    share->status = FASTEM_OK;
    for (size_t t = share->first; t < share->count && share->status > 0; t += THREADS)
        share->status = uplink_estimate(share->bits + t * UPLINK_PACKED_BYTES, FASTEM_PACKED_BITS, UPLINK_NOISE_VAR,
                                        NULL, share->h + t * REALS, NULL, workspace);
    free(workspace);
    return NULL;
}

static int fail(const char *what, long detail) {
    fprintf(stderr, "receive: %s (%ld)\n", what, detail);
    return 1;
}

int main(int argc, char **argv) {
    if (argc != 3) return fail("expected a capture and an output", argc - 1);
    int32_t status = uplink_self_test();
    if (status != FASTEM_OK) return fail("the self-test failed", status);

    FILE *in = fopen(argv[1], "rb");
    if (!in || fseek(in, 0, SEEK_END)) return fail("cannot read the capture", 0);
    long size = ftell(in);
    if (size <= 0 || size % UPLINK_PACKED_BYTES) return fail("the capture holds no whole observations", size);
    size_t count = (size_t)size / UPLINK_PACKED_BYTES;
    unsigned char *bits = malloc((size_t)size);
    uplink_real *h = malloc(count * REALS * sizeof *h);
    rewind(in);
    if (!bits || !h || fread(bits, UPLINK_PACKED_BYTES, count, in) != count) return fail("cannot load it", size);
    fclose(in);

    pthread_t threads[THREADS];
    struct share shares[THREADS];
    for (size_t i = 0; i < THREADS; i++) {
        shares[i] = (struct share){.bits = bits, .h = h, .first = i, .count = count};
        if (pthread_create(&threads[i], NULL, work, &shares[i])) return fail("cannot start a thread", (long)i);
    }
    for (size_t i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
        if (shares[i].status <= 0) status = shares[i].status;
    }
    if (status <= 0) return fail("an estimate failed", status);

    FILE *out = fopen(argv[2], "wb");
    if (!out || fwrite(h, REALS * sizeof *h, count, out) != count || fclose(out)) return fail("cannot write", 0);
    free(bits);
    free(h);
    return 0;
}
