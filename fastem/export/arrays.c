/* MATLAB stores the first axis fastest and C the last, so each block is copied both ways. Real and imaginary parts are
 * taken separately, which is what MATLAB and Octave share. The host frees what mxMalloc gave, also after an error. */
#include <stdio.h>
#include <string.h>

#include "mex.h"

#if MX_HAS_INTERLEAVED_COMPLEX
#error "this gateway takes real and imaginary parts separately: compile it with mex -R2017b"
#endif

#define MAX_AXES 40

typedef struct {
    size_t n_axes, sizes[MAX_AXES];
} Shape;

/* An array of blocks: where each starts, and from there where each of its entries lies, in C's order. */
typedef struct {
    size_t count, *firsts, *places;
    void *real, *imag;
    int is_single;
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

/* The place of each entry of these axes, where the array has the sizes `own` along them: theirs, or 1. */
static size_t *places_of(const Shape *shape, const size_t *own, size_t *stride) {
    size_t i, j, k, filled = 1, *places = mxCalloc(n_entries(shape) + 1, sizeof(size_t));
    for (i = 0; n_entries(shape) && i < shape->n_axes; *stride *= own[i], filled *= shape->sizes[i], i++)
        for (j = filled; j--;)
            for (k = shape->sizes[i]; k--;) places[j * shape->sizes[i] + k] = places[j] + k * *stride * (own[i] > 1);
    return places;
}

static Blocks spread(const mxArray *array, const Shape *lead, const Shape *block, const Shape *own) {
    size_t stride = 1;
    Blocks blocks;
    blocks.count = n_entries(block), blocks.firsts = places_of(lead, own->sizes, &stride);
    blocks.places = places_of(block, own->sizes + lead->n_axes, &stride);
    blocks.real = mxGetData(array), blocks.imag = mxIsComplex(array) ? mxGetImagData(array) : NULL;
    blocks.is_single = mxIsSingle(array);
    return blocks;
}

static Blocks blocks_of(const mxArray *array, const Shape *lead, const Shape *block) {
    Shape whole = joined(*lead, block);
    return spread(array, lead, block, &whole);
}

/* Whether the array has the size of `whole` or 1 along each of its axes, if it starts at the axis `first`. */
static int broadcasts(const mxArray *array, const Shape *whole, size_t first, Shape *own) {
    size_t i;
    for (*own = *whole, i = 0; i < whole->n_axes; i++) {
        own->sizes[i] = i < first ? 1 : axis(array, i - first);
        if (own->sizes[i] != 1 && own->sizes[i] != whole->sizes[i]) return 0;
    }
    return n_entries(own) == (size_t)mxGetNumberOfElements(array);
}

/* A block for each of `lead`. If `may_share` it may broadcast as in NumPy, or else with the trailing axes of 1 that
 * the host has dropped. */
static Blocks input(const char *name, const mxArray *array, const Shape *lead, const Shape *block, int may_share) {
    Shape whole = joined(*lead, block), own;
    size_t n_axes = mxGetNumberOfDimensions(array), first = whole.n_axes > n_axes ? whole.n_axes - n_axes : 0;
    check_class(name, array, !may_share);
    if (agrees(array, &whole)) return blocks_of(array, lead, block);
    if (!may_share || !(broadcasts(array, &whole, first, &own) || broadcasts(array, &whole, 0, &own))) {
        refuse_shape(name, array, may_share ? "a number, or 1 for any of (" : "(", &whole);
        own = whole;
    }
    return spread(array, lead, block, &own);
}

static Blocks output(mxArray **array, const Shape *lead, const Shape *block, int is_single, mxComplexity kind) {
    Shape whole = joined(*lead, block);
    mwSize sizes[MAX_AXES] = {1};
    size_t i, row = whole.n_axes == 1;
    for (i = 0; i < whole.n_axes; i++) sizes[i + row] = whole.sizes[i];
    *array = mxCreateNumericArray(whole.n_axes + row, sizes, is_single ? mxSINGLE_CLASS : mxDOUBLE_CLASS, kind);
    return blocks_of(*array, lead, block);
}

static double value(const Blocks *blocks, const void *part, size_t t, size_t i) {
    size_t at = blocks->places[i] + blocks->firsts[t];
    return !part ? 0 : blocks->is_single ? ((const float *)part)[at] : ((const double *)part)[at];
}

static void read_samples(const Blocks *blocks, size_t t, double *out) {
    size_t i;
    for (i = 0; i < blocks->count; i++)
        out[2 * i] = value(blocks, blocks->real, t, i), out[2 * i + 1] = value(blocks, blocks->imag, t, i);
}

static void write_block(const Blocks *blocks, size_t t, const gateReal *values) {
    size_t i, part, n_parts = blocks->imag ? 2 : 1;
    for (part = 0; part < n_parts; part++) {
        void *out = part ? blocks->imag : blocks->real;
        for (i = 0; i < blocks->count; i++)
            if (blocks->is_single)
                ((float *)out)[blocks->places[i] + blocks->firsts[t]] = (float)values[n_parts * i + part];
            else
                ((double *)out)[blocks->places[i] + blocks->firsts[t]] = values[n_parts * i + part];
    }
}

static int is_given(int n_in, const mxArray *in[], int i) { return i < n_in && !mxIsEmpty(in[i]); }

static void check_status(int32_t status, size_t block, const char *samples) {
    const char *name = "the result", *problem = "is not finite; expected a scale that its precision holds";
    if (status > 0) return;
    if (status == FASTEM_BAD_OBSERVATION)
        name = samples, problem = "holds a value that the quantizer cannot give; see help " gateName;
    else if (status == FASTEM_BAD_NOISE)
        name = "noise_var or gain", problem = "is not a finite number above 0, or not one that this export allows";
    else if (status == FASTEM_BAD_CHANNEL)
        name = "h or err_var", problem = "is not finite, or err_var is negative";
    else if (status == FASTEM_UNSUPPORTED_CPU)
        name = "this CPU", problem = "lacks instructions of the export; export again with another --target";
    mexErrMsgIdAndTxt("fastem:value", "%s %s (block %.0f)", name, problem, (double)block + 1);
}
