"""The output part: what the samples say of the noiseless signal."""
