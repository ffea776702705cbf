/* MATLAB stores the first axis fastest and C the last, so each block is copied both ways. Real and imaginary parts are
 * taken separately, which is what MATLAB and Octave share. The host frees what mxMalloc gave, also after an error. */
#include <stdio.h>
#include <string.h>

#include "mex.h"

#define MAX_AXES 40

typedef struct {
    size_t n_axes, sizes[MAX_AXES];
} Shape;

/* An array of blocks, and where each entry of a block lies in it, in C's order. */
typedef struct {
    size_t count, *places;
    void *real, *imag;
    int is_single, is_shared; /* one block serves all */
} Blocks;

static size_t n_entries(const Shape *shape) {
    size_t i, count = 1;
    for (i = 0; i < shape->n_axes; i++) count *= shape->sizes[i];
    return count;
}

static Shape joined(Shape first, const Shape *second) {
    size_t i;
    for (i = 0; i < second->n_axes; i++) first.sizes[first.n_axes++] = second->sizes[i];
    return first;
}

static size_t axis(const mxArray *array, size_t i) {
    return i < (size_t)mxGetNumberOfDimensions(array) ? (size_t)mxGetDimensions(array)[i] : 1;
}

static void refuse_shape(const char *name, const mxArray *array, const char *before, const Shape *expected) {
    char found[24 * MAX_AXES] = "", wanted[24 * MAX_AXES] = "";
    size_t i;
    for (i = 0; i < (size_t)mxGetNumberOfDimensions(array); i++)
        sprintf(found + strlen(found), "%s%.0f", i ? ", " : "", (double)axis(array, i));
    for (i = 0; i < expected->n_axes; i++)
        sprintf(wanted + strlen(wanted), expected->sizes[i] ? "%s%.0f" : "%sS", i ? ", " : "", (double)expected->sizes[i]);
    mexErrMsgIdAndTxt("fastem:size", "%s has size (%s); expected %s%s)", name, found, before, wanted);
}

static void check_class(const char *name, const mxArray *array, int may_be_complex) {
    if (!(mxIsDouble(array) || mxIsSingle(array)) || mxIsSparse(array) || (mxIsComplex(array) && !may_be_complex))
        mexErrMsgIdAndTxt("fastem:class", "%s is %s%s%s; expected a full%s array of single or double", name,
                          mxIsSparse(array) ? "sparse " : "", mxIsComplex(array) ? "complex " : "",
                          mxGetClassName(array), may_be_complex ? "" : ", real");
    if (mxGetNumberOfDimensions(array) > MAX_AXES - 8) mexErrMsgIdAndTxt("fastem:size", "%s has too many axes", name);
}

/* The axes before those of a block, whose first size is filled in if it is 0. The host drops trailing axes of 1. */
static Shape leading(const char *name, const mxArray *array, Shape *block) {
    size_t i, n_axes = mxGetNumberOfDimensions(array);
    Shape lead = {0, {0}};
    check_class(name, array, 1);
    for (lead.n_axes = n_axes > block->n_axes ? n_axes - block->n_axes : 0; lead.n_axes <= n_axes; lead.n_axes++) {
        for (i = 0; i < block->n_axes; i++) {
            size_t size = axis(array, lead.n_axes + i);
            if (block->sizes[i] ? size != block->sizes[i] : size < 1 || size > 0x7FFFFFFF) break;
        }
        if (i < block->n_axes) continue;
        block->sizes[0] = axis(array, lead.n_axes);
        for (i = 0; i < lead.n_axes; i++) lead.sizes[i] = axis(array, i);
        return lead;
    }
    refuse_shape(name, array, "(..., ", block);
    return lead;
}

/* Whether the sizes agree but for axes of 1, which leave the order of the entries as it is. */
static int agrees(const mxArray *array, const Shape *shape) {
    size_t i = 0, j = 0, n_axes = mxGetNumberOfDimensions(array);
    for (;; i++, j++) {
        while (i < n_axes && axis(array, i) == 1) i++;
        while (j < shape->n_axes && shape->sizes[j] == 1) j++;
        if (i == n_axes || j == shape->n_axes) return i == n_axes && j == shape->n_axes;
        if (axis(array, i) != shape->sizes[j]) return 0;
    }
}

static Blocks blocks_of(const mxArray *array, size_t stride, const Shape *block) {
    size_t i, j, k, filled = 1;
    Blocks blocks;
    blocks.count = n_entries(block), blocks.places = mxMalloc(blocks.count * sizeof(size_t));
    blocks.real = mxGetData(array), blocks.imag = mxIsComplex(array) ? mxGetImagData(array) : NULL;
    blocks.is_single = mxIsSingle(array), blocks.is_shared = 0, blocks.places[0] = 0;
    for (i = 0; i < block->n_axes; stride *= block->sizes[i], filled *= block->sizes[i], i++)
        for (j = filled; j--;)
            for (k = block->sizes[i]; k--;) blocks.places[j * block->sizes[i] + k] = blocks.places[j] + k * stride;
    return blocks;
}

/* A block for each of `lead`; or, if `may_share`, one block or one number for all. */
static Blocks input(const char *name, const mxArray *array, const Shape *lead, const Shape *block, int may_share) {
    Shape whole = joined(*lead, block);
    Blocks blocks;
    check_class(name, array, !may_share);
    if (agrees(array, &whole)) return blocks_of(array, n_entries(lead), block);
    if (!may_share || !(agrees(array, block) || mxGetNumberOfElements(array) == 1))
        refuse_shape(name, array, may_share ? "a number, or (" : "(", &whole);
    blocks = blocks_of(array, mxGetNumberOfElements(array) > 1, block);
    blocks.is_shared = 1;
    return blocks;
}

static Blocks output(mxArray **array, const Shape *lead, const Shape *block, int is_single, mxComplexity kind) {
    Shape whole = joined(*lead, block);
    mwSize sizes[MAX_AXES] = {1};
    size_t i, row = whole.n_axes == 1;
    for (i = 0; i < whole.n_axes; i++) sizes[i + row] = whole.sizes[i];
    *array = mxCreateNumericArray(whole.n_axes + row, sizes, is_single ? mxSINGLE_CLASS : mxDOUBLE_CLASS, kind);
    return blocks_of(*array, n_entries(lead), block);
}

static double value(const Blocks *blocks, const void *part, size_t t, size_t i) {
    size_t at = blocks->places[i] + (blocks->is_shared ? 0 : t);
    return !part ? 0 : blocks->is_single ? ((const float *)part)[at] : ((const double *)part)[at];
}

static void read_samples(const Blocks *blocks, size_t t, double *out) {
    size_t i;
    for (i = 0; i < blocks->count; i++)
        out[2 * i] = value(blocks, blocks->real, t, i), out[2 * i + 1] = value(blocks, blocks->imag, t, i);
}

static void write_block(const Blocks *blocks, size_t t, const GATE_REAL *values) {
    size_t i, part, n_parts = blocks->imag ? 2 : 1;
    for (part = 0; part < n_parts; part++) {
        void *out = part ? blocks->imag : blocks->real;
        for (i = 0; i < blocks->count; i++)
            if (blocks->is_single)
                ((float *)out)[blocks->places[i] + t] = (float)values[n_parts * i + part];
            else
                ((double *)out)[blocks->places[i] + t] = values[n_parts * i + part];
    }
}

static int is_given(int n_in, const mxArray *in[], int i) { return i < n_in && !mxIsEmpty(in[i]); }

static void check_status(int32_t status, size_t t, const char *samples) {
    const char *name = "the result", *problem = "is not finite; expected a scale that its precision holds";
    if (status > 0) return;
    if (status == FASTEM_BAD_OBSERVATION)
        name = samples, problem = "holds a value that the quantizer cannot give; see help " GATE_NAME;
    else if (status == FASTEM_BAD_NOISE)
        name = "noise_var or gain", problem = "is not a finite number above 0, or not one that this export allows";
    else if (status == FASTEM_BAD_CHANNEL)
        name = "h or err_var", problem = "is not finite, or err_var is negative";
    else if (status == FASTEM_UNSUPPORTED_CPU)
        name = "this CPU", problem = "lacks instructions of the export; export again with another --target";
    mexErrMsgIdAndTxt("fastem:value", "%s %s (block %.0f)", name, problem, (double)t + 1);
}

#if defined(GATE_ESTIMATE)
enum { R, NOISE_VAR, GAIN, N_IN, N_NEEDED = 1, H = 0, ERR_VAR, N_OUT };
#elif defined(GATE_DETECT)
enum { R, H, ERR_VAR, NOISE_VAR, N_IN, N_NEEDED = 2, LLR = 0, N_OUT };
#else
enum { R_PILOTS, R, NOISE_VAR, GAIN, N_IN, N_NEEDED = 2, LLR = 0, H, ERR_VAR, N_OUT };
#endif

void mexFunction(int n_out, mxArray *out[], int n_in, const mxArray *in[]) {
#ifdef GATE_ESTIMATE
    Shape block = GATE_PILOTS;
#else
    Shape block = GATE_DATA, llr_shape = GATE_LLR;
#endif
    Shape channel = GATE_CHANNEL, one = {1, {1}};
    mxArray *results[N_OUT] = {NULL};
    size_t t, i;
    if (n_in < N_NEEDED || n_in > N_IN || n_out > N_OUT)
        mexErrMsgIdAndTxt("fastem:usage", "expected %d to %d arguments and at most %d results; see help " GATE_NAME,
                          N_NEEDED, N_IN, N_OUT);

    Shape lead = leading("r", in[R], &block);
    Blocks r = blocks_of(in[R], n_entries(&lead), &block), noise = r;
    int has_noise = is_given(n_in, in, NOISE_VAR);
    if (has_noise) noise = input("noise_var", in[NOISE_VAR], &lead, &one, 1);
    char *room = mxMalloc(GATE_WORKSPACE_BYTES + 64), *workspace = room + (64 - (size_t)room % 64);
    double *samples = mxMalloc(2 * r.count * sizeof(double));
    GATE_REAL *h = mxMalloc(3 * n_entries(&channel) * sizeof(GATE_REAL)), *err_var = h + 2 * n_entries(&channel);

#ifndef GATE_ESTIMATE
    llr_shape.sizes[0] = block.sizes[0];
    Blocks llrs = output(&results[LLR], &lead, &llr_shape, r.is_single, mxREAL);
    GATE_REAL *llr = mxMalloc(llrs.count * sizeof(GATE_REAL));
#endif
#ifdef GATE_DETECT
    int has_errors = is_given(n_in, in, ERR_VAR);
    Blocks channels = input("h", in[H], &lead, &channel, 0);
    Blocks errors = has_errors ? input("err_var", in[ERR_VAR], &lead, &channel, 1) : channels;
#else
    Shape users = GATE_GAINS;
    char word[8] = "";
    int has_gain = is_given(n_in, in, GAIN), is_auto = has_gain && mxIsChar(in[GAIN]);
    if (is_auto && (mxGetString(in[GAIN], word, sizeof word) || strcmp(word, "auto")))
        mexErrMsgIdAndTxt("fastem:value", "gain is text; expected numbers above 0, or 'auto'");
    Blocks gains = has_gain && !is_auto ? input("gain", in[GAIN], &lead, &users, 1) : r;
    double *gain = has_gain ? mxMalloc(users.sizes[0] * sizeof(double)) : NULL;
    Blocks channels = output(&results[H], &lead, &channel, r.is_single, mxCOMPLEX);
    Blocks errors = output(&results[ERR_VAR], &lead, &channel, r.is_single, mxREAL);
#endif
#ifdef GATE_RECEIVE
    Shape pilot_shape = GATE_PILOTS;
    Blocks pilots = input("r_pilots", in[R_PILOTS], &lead, &pilot_shape, 0);
    double *first = mxMalloc(2 * pilots.count * sizeof(double));
#endif

    for (t = 0; t < n_entries(&lead); t++) {
        double noise_var = has_noise ? value(&noise, noise.real, t, 0) : GATE_NOISE_VAR;
        read_samples(&r, t, samples);
#ifdef GATE_DETECT
        for (i = 0; i < channels.count; i++) {
            h[2 * i] = (GATE_REAL)value(&channels, channels.real, t, i);
            h[2 * i + 1] = (GATE_REAL)value(&channels, channels.imag, t, i);
            err_var[i] = has_errors ? (GATE_REAL)value(&errors, errors.real, t, i) : 0;
        }
        check_status(GATE_CALL(samples, FASTEM_COMPLEX128, (int32_t)block.sizes[0], noise_var, h, err_var, llr, workspace),
                     t, "r");
#else
        for (i = 0; has_gain && i < users.sizes[0]; i++)
            gain[i] = is_auto ? FASTEM_AUTO_GAIN : value(&gains, gains.real, t, i);
#ifdef GATE_ESTIMATE
        check_status(GATE_CALL(samples, FASTEM_COMPLEX128, noise_var, gain, h, n_out > 1 ? err_var : NULL, workspace),
                     t, "r");
#else
        read_samples(&pilots, t, first);
        check_status(GATE_CALL(first, samples, FASTEM_COMPLEX128, (int32_t)block.sizes[0], noise_var, gain, llr, h,
                               err_var, workspace), t, "r_pilots or r");
#endif
        write_block(&channels, t, h);
        if (n_out > ERR_VAR) write_block(&errors, t, err_var);
#endif
#ifndef GATE_ESTIMATE
        write_block(&llrs, t, llr);
#endif
    }
    for (i = 0; i < (size_t)(n_out ? n_out : 1); i++) out[i] = results[i];
}
