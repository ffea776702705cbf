"""The solver: one loop over the output part, the linear part and the denoiser."""
