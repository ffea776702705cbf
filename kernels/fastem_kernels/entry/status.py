"""The status codes of fastem.h. None is 0, which is what a C callback returns if it fails."""

OK, NOT_CONVERGED = 1, 2
BAD_OBSERVATION, BAD_NOISE, BAD_ARGUMENT, NOT_FINITE = -1, -2, -3, -4
UNSUPPORTED_CPU, SELF_TEST_FAILED = -5, -6  # of an export
BAD_CHANNEL = -7  # of a detector
