/* The paper's iteration as plain C, with a selection on the matched filter's output. The compiler vectorises the loops.
 * N, P and K are macros. A vector is its N real parts and then its imaginary ones; a matrix is N such columns. */
#include <math.h>

typedef struct {
    float re[N], im[N];
} Vector;

static Vector product(const Vector *columns, const Vector *x) {
    Vector y = {{0}, {0}};
    for (int j = 0; j < N; j++)
        for (int n = 0; n < N; n++) {
            y.re[n] += columns[j].re[n] * x->re[j] - columns[j].im[n] * x->im[j];
            y.im[n] += columns[j].re[n] * x->im[j] + columns[j].im[n] * x->re[j];
        }
    return y;
}

static float inner(const Vector *x, const Vector *y) {
    float sum = 0;
    for (int n = 0; n < N; n++) sum += x->re[n] * y->re[n] + x->im[n] * y->im[n];
    return sum;
}

/* E[y | sign] for y ~ N(mean, deviation^2) */
static inline float truncated_mean(float mean, float sample, float deviation) {
    float step = copysignf(deviation, sample), u = fminf(-mean / step * (float)M_SQRT1_2, 8.5f);
    return mean + step * (float)(M_2_SQRTPI * M_SQRT1_2) * expf(-u * u) / erfcf(u);
}

/* r is (P, N) and the pilots (P,), both interleaved. */
void plain_em(const float *r, const float *pilots, float deviation, const Vector *precisions, const float *offsets,
              const Vector *filters, Vector *h) {
    Vector samples[P], matched = {{0}, {0}};
    for (int p = 0; p < P; p++)
        for (int n = 0; n < N; n++) {
            float re = samples[p].re[n] = r[2 * (p * N + n)], im = samples[p].im[n] = r[2 * (p * N + n) + 1];
            matched.re[n] += pilots[2 * p] * re + pilots[2 * p + 1] * im;
            matched.im[n] += pilots[2 * p] * im - pilots[2 * p + 1] * re;
        }
    int best = 0;
    float top = -1e30f;
    for (int k = 0; k < K; k++) {
        Vector whitened = product(precisions + k * N, &matched);
        float score = offsets[k] - inner(&matched, &whitened);
        if (score > top) top = score, best = k;
    }
    Vector now, step;
    for (int n = 0; n < N; n++) now.re[n] = matched.re[n] / P, now.im[n] = matched.im[n] / P;
    for (int left = 1000, settled = 0; left && !settled; left--) {
        Vector sum = {{0}, {0}};
        for (int p = 0; p < P; p++) {
            float ar = pilots[2 * p], ai = pilots[2 * p + 1];
            for (int n = 0; n < N; n++) {
                float re = truncated_mean(ar * now.re[n] - ai * now.im[n], samples[p].re[n], deviation);
                float im = truncated_mean(ar * now.im[n] + ai * now.re[n], samples[p].im[n], deviation);
                sum.re[n] += ar * re + ai * im, sum.im[n] += ar * im - ai * re;
            }
        }
        Vector next = product(filters + best * N, &sum);
        for (int n = 0; n < N; n++) step.re[n] = next.re[n] - now.re[n], step.im[n] = next.im[n] - now.im[n];
        settled = inner(&step, &step) <= 1e-6f * inner(&now, &now);
        now = next;
    }
    *h = now;
}
