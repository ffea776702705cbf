/* fastem's C entry point.
 *
 * For a program with no Python, use estimator.export. Here a live Python process builds an
 * estimator and hands over a function pointer, a context and a workspace size:
 *
 *     native = estimator.native()
 *     native.address, native.context, native.workspace_bytes
 *
 * They stay valid while that process runs and keeps `native`. The function never takes the
 * GIL and never allocates. Any thread may call it, each with its own workspace.
 */
#ifndef FASTEM_H
#define FASTEM_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifndef FASTEM_CODES /* every exported header has this part too */
#define FASTEM_CODES

/* Positive codes come with an estimate. 0 is not success. */
enum fastem_status {
    FASTEM_OK = 1,
    FASTEM_NOT_CONVERGED = 2,    /* the estimate after max_iter iterations */
    FASTEM_INTERNAL_ERROR = 0,
    FASTEM_BAD_OBSERVATION = -1, /* a value is not an output of the quantizer */
    FASTEM_BAD_NOISE = -2,       /* noise_var or gain is not finite and positive; or, with exact
                                    selection or "blmmse", not the receiver's and 1 */
    FASTEM_BAD_ARGUMENT = -3,    /* a null or misaligned pointer, or a layout that does not apply. r, h and
                                    err_var are aligned as their numbers; err_var alone may be null. Sizes, and
                                    whether the context is an estimator's, are not checked */
    FASTEM_NOT_FINITE = -4,      /* the estimate or its err_var does not fit the estimator's dtype */
    FASTEM_UNSUPPORTED_CPU = -5, /* an export needs instructions that this CPU lacks */
    FASTEM_SELF_TEST_FAILED = -6 /* an export's result differs from the stored one */
};

/* In place of a gain: infer it, as gain="auto" does in Python. */
#define FASTEM_AUTO_GAIN (-1e300)

/* The receiver's offset and response are part of the context. A dead antenna's samples may hold anything.
 * An observation is P rows of N complex samples, real before imaginary, with no gaps. */
enum fastem_layout {
    FASTEM_COMPLEX64 = 0,
    FASTEM_COMPLEX128 = 1,
    FASTEM_PACKED_BITS = 2 /* one bit for each real sample, highest bit first, 1 for + */
};

#endif /* FASTEM_CODES */

/* Two more layouts: a sample's real and imaginary cell of the quantizer, counted from -2^(b-1). One bit is -1 or 0. */
#define FASTEM_CODES_INT8 (3)
#define FASTEM_CODES_INT16 (4)

#define FASTEM_BAD_CHANNEL (-7) /* a detector's status: h is not finite, or err_var is negative or not finite */

typedef int32_t (*fastem_estimate_fn)(
    const void *context,
    const void *r,    /* the observation */
    int32_t layout,   /* a fastem_layout */
    double noise_var, /* the complex noise variance */
    double gain,      /* the channel's power over the prior's; 1 if they agree; or FASTEM_AUTO_GAIN. For all users */
    void *h,          /* out: (users, taps, N) complex numbers, float or double as the estimator's dtype */
    void *err_var,    /* out: as many real numbers of the same precision, or NULL to skip the work */
    void *workspace); /* workspace_bytes, uninitialised; aligned to 8 bytes, and best to 64 */

/* The same at native.gains_address, with a gain for each user. Either all are FASTEM_AUTO_GAIN or none is.
 * NULL is Python's default: inferred under a prior with path loss, and else 1. */
typedef int32_t (*fastem_estimate_gains_fn)(const void *context, const void *r, int32_t layout, double noise_var,
                                            const double *gain, void *h, void *err_var, void *workspace);

/* The passes over the samples of the last call on this workspace that returned a positive status: Python's n_iter. */
static inline int32_t fastem_passes(const void *workspace) {
    int64_t passes;
    size_t i;
    for (i = 0; i < sizeof passes; i++) ((unsigned char *)&passes)[i] = ((const unsigned char *)workspace)[i];
    return (int32_t)passes;
}

#ifdef __cplusplus
}
#endif

#endif
