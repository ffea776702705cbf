/* Estimates a batch of packed-bit observations on a thread of its own. */
#include <pthread.h>
#include <stdlib.h>

#include "fastem.h"

struct job {
    fastem_estimate_fn estimate;
    const void *context;
    void *workspace;
    const uint8_t *bits;
    size_t count, bytes_each, n_antennas;
    double noise_var;
    float *h;
    int32_t status;
};

static void *work(void *argument) {
    struct job *job = argument;
    for (size_t t = 0; t < job->count && job->status > 0; t++)
        job->status = job->estimate(job->context, job->bits + t * job->bytes_each, FASTEM_PACKED_BITS,
                                    job->noise_var, 1.0, job->h + 2 * t * job->n_antennas, NULL, job->workspace);
    return NULL;
}

int32_t estimate_all(fastem_estimate_fn estimate, const void *context, size_t workspace_bytes, const uint8_t *bits,
                     size_t count, size_t bytes_each, size_t n_antennas, double noise_var, float *h) {
    void *workspace = aligned_alloc(64, workspace_bytes);
    struct job job = {estimate, context, workspace, bits, count, bytes_each, n_antennas, noise_var, h, FASTEM_OK};
    pthread_t thread;
    if (workspace == NULL || pthread_create(&thread, NULL, work, &job) != 0)
        job.status = FASTEM_INTERNAL_ERROR;
    else
        pthread_join(thread, NULL);
    free(workspace);
    return job.status;
}
