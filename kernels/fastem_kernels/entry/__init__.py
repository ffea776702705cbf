"""The ways in: from C, from Python and over a batch, to the pipeline of one observation."""
