"""The default limits on memory. It imports nothing, so that the command line can show them at once."""

MAX_BYTES = 8 * 2**30  # of what is read from files at a time
MEMORY_LIMIT = 4 * 2**30  # of the tables of the exact selection and "blmmse"
