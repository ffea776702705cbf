/* An estimator, a detector or an uplink. */
#if defined(gateEstimate)
enum { R, NOISE_VAR, GAIN, N_IN, N_NEEDED = 1, H = 0, ERR_VAR, N_OUT };
#elif defined(gateDetect)
enum { R, H, ERR_VAR, NOISE_VAR, N_IN, N_NEEDED = 2, LLR = 0, N_OUT };
#else
enum { R_PILOTS, R, NOISE_VAR, GAIN, N_IN, N_NEEDED = 2, LLR = 0, H, ERR_VAR, N_OUT };
#endif

void mexFunction(int n_out, mxArray *out[], int n_in, const mxArray *in[]) {
#ifdef gateEstimate
    Shape block = gatePilots;
#else
    Shape block = gateData, llr_shape = gateLlr;
#endif
    Shape channel = gateChannel, one = {1, {1}};
    mxArray *results[N_OUT] = {NULL};
    size_t t, i;
    if (n_in < N_NEEDED || n_in > N_IN || n_out > N_OUT)
        mexErrMsgIdAndTxt("fastem:usage", "expected %d to %d arguments and at most %d results; see help " gateName,
                          N_NEEDED, N_IN, N_OUT);

    Shape lead = leading("r", in[R], &block);
    Blocks r = blocks_of(in[R], &lead, &block), noise = r;
    int has_noise = is_given(n_in, in, NOISE_VAR);
    if (has_noise) noise = input("noise_var", in[NOISE_VAR], &lead, &one, 1);
    char *room = mxMalloc(gateWorkspaceBytes + 64), *workspace = room + (64 - (size_t)room % 64);
    double *samples = mxMalloc(2 * r.count * sizeof(double));
    gateReal *h = mxMalloc(3 * n_entries(&channel) * sizeof(gateReal)), *err_var = h + 2 * n_entries(&channel);

#ifndef gateEstimate
    llr_shape.sizes[0] = block.sizes[0];
    Blocks llrs = output(&results[LLR], &lead, &llr_shape, r.is_single, mxREAL);
    gateReal *llr = mxMalloc(llrs.count * sizeof(gateReal));
#endif
#ifdef gateDetect
    int has_errors = is_given(n_in, in, ERR_VAR);
    Blocks channels = input("h", in[H], &lead, &channel, 0);
    Blocks errors = has_errors ? input("err_var", in[ERR_VAR], &lead, &channel, 1) : channels;
#else
    Shape users = gateGains;
    char word[8] = "";
    int has_gain = is_given(n_in, in, GAIN), is_auto = has_gain && mxIsChar(in[GAIN]);
    if (is_auto && (mxGetString(in[GAIN], word, sizeof word) || strcmp(word, "auto")))
        mexErrMsgIdAndTxt("fastem:value", "gain is text; expected numbers above 0, or 'auto'");
    Blocks gains = has_gain && !is_auto ? input("gain", in[GAIN], &lead, &users, 1) : r;
    double *gain = has_gain ? mxMalloc(users.sizes[0] * sizeof(double)) : NULL;
    Blocks channels = output(&results[H], &lead, &channel, r.is_single, mxCOMPLEX);
    Blocks errors = output(&results[ERR_VAR], &lead, &channel, r.is_single, mxREAL);
#endif
#ifdef gateReceive
    Shape pilot_shape = gatePilots;
    Blocks pilots = input("r_pilots", in[R_PILOTS], &lead, &pilot_shape, 0);
    double *first = mxMalloc(2 * pilots.count * sizeof(double));
#endif

    for (t = 0; t < n_entries(&lead); t++) {
        double noise_var = has_noise ? value(&noise, noise.real, t, 0) : gateNoiseVar;
        read_samples(&r, t, samples);
#ifdef gateDetect
        for (i = 0; i < channels.count; i++) {
            h[2 * i] = (gateReal)value(&channels, channels.real, t, i);
            h[2 * i + 1] = (gateReal)value(&channels, channels.imag, t, i);
            err_var[i] = has_errors ? (gateReal)value(&errors, errors.real, t, i) : 0;
        }
        check_status(gateCall(samples, FASTEM_COMPLEX128, (int32_t)block.sizes[0], noise_var, h, err_var, llr, workspace),
                     r.firsts[t], "r");
#else
        for (i = 0; has_gain && i < users.sizes[0]; i++)
            gain[i] = is_auto ? FASTEM_AUTO_GAIN : value(&gains, gains.real, t, i);
#ifdef gateEstimate
        check_status(gateCall(samples, FASTEM_COMPLEX128, noise_var, gain, h, n_out > 1 ? err_var : NULL, workspace),
                     r.firsts[t], "r");
#else
        read_samples(&pilots, t, first);
        check_status(gateCall(first, samples, FASTEM_COMPLEX128, (int32_t)block.sizes[0], noise_var, gain, llr, h,
                               err_var, workspace), r.firsts[t], "r_pilots or r");
#endif
        write_block(&channels, t, h);
        if (n_out > ERR_VAR) write_block(&errors, t, err_var);
#endif
#ifndef gateEstimate
        write_block(&llrs, t, llr);
#endif
    }
    for (i = 0; i < (size_t)(n_out ? n_out : 1); i++) out[i] = results[i];
}
