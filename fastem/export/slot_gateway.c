/* A slot receiver. */
enum { SAMPLES, NOISE_VAR, PILOTS, N_IN, LLR = 0, H, ERR_VAR, REPORT, N_OUT };

void mexFunction(int n_out, mxArray *out[], int n_in, const mxArray *in[]) {
    Shape block = gateSamples, grid = gateGrid, one = {1, {1}}, none = {0, {0}};
    Shape shapes[N_OUT] = {gateLlr, gateChannel, gateChannel, gateReport};
    Blocks results[N_OUT];
    gateReal *values[N_OUT] = {NULL}, *known = NULL;
    size_t t, i, wanted = n_out ? n_out : 1;
    if (n_in < 1 || n_in > N_IN || n_out > N_OUT)
        mexErrMsgIdAndTxt("fastem:usage", "expected 1 to %d arguments and at most %d results; see help " gateName,
                          N_IN, N_OUT);

    Shape lead = leading("samples", in[SAMPLES], &block);
    Blocks r = blocks_of(in[SAMPLES], &lead, &block), noise = r, pilots = r;
    int has_noise = is_given(n_in, in, NOISE_VAR), has_pilots = is_given(n_in, in, PILOTS);
    int shares = has_pilots && agrees(in[PILOTS], &grid);
    if (has_noise) noise = input("noise_var", in[NOISE_VAR], &lead, &one, 1);
    if (has_pilots) {
        pilots = input("pilots", in[PILOTS], shares ? &none : &lead, &grid, 0);
        known = mxMalloc(2 * pilots.count * sizeof(gateReal));
    }
    char *room = mxMalloc(gateWorkspaceBytes + 64), *workspace = room + (64 - (size_t)room % 64);
    double *samples = mxMalloc(2 * r.count * sizeof(double)), *report = mxMalloc(shapes[REPORT].sizes[0] * sizeof(double));
    for (i = 0; i < wanted; i++) {
        results[i] = output(&out[i], &lead, &shapes[i], r.is_single, i == H ? mxCOMPLEX : mxREAL);
        values[i] = mxMalloc(2 * results[i].count * sizeof(gateReal));
    }

    for (t = 0; t < n_entries(&lead); t++) {
        double noise_var = has_noise ? value(&noise, noise.real, t, 0) : gateNoiseVar;
        read_samples(&r, t, samples);
        for (i = 0; has_pilots && i < 2 * pilots.count; i++)
            known[i] = (gateReal)value(&pilots, i & 1 ? pilots.imag : pilots.real, shares ? 0 : t, i / 2);
        int32_t status = gateCall(samples, FASTEM_COMPLEX128, noise_var, known, values[LLR], values[H], values[ERR_VAR],
                                   report, workspace);
        if (status == FASTEM_BAD_ARGUMENT) mexErrMsgIdAndTxt("fastem:value", "pilots is not finite");
        check_status(status, r.firsts[t], "samples");
        for (i = 0; values[REPORT] && i < results[REPORT].count; i++) values[REPORT][i] = (gateReal)report[i];
        for (i = 0; i < wanted; i++) write_block(&results[i], t, values[i]);
    }
}
