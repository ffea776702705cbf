"""The values that arguments can take, and the default limits. It imports nothing, so that help is instant."""

METHODS = ("map", "ep", "em", "blmmse", "gamp", "ls")
SELECTIONS = ("fast", "exact")
STRUCTURES = ("full", "toeplitz", "circulant", "factor")
PATHS = ("auto", "dense", "fft", "low-rank")
TARGETS = ("x86-64", "x86-64-v3", "x86-64-v4", "aarch64")
RAW_FORMATS = ("bits", "int8", "uint8", "int16", "float32", "float64")
CSV_LAYOUTS = ("interleaved", "halves")

MAX_BYTES = 8 * 2**30  # of what is read from files at a time
MEMORY_LIMIT = 4 * 2**30  # of the tables of the exact selection and "blmmse"
BITS_PER_SYMBOL = (2, 4, 6, 8)
DETECTORS = ("ep", "blmmse")
SYSTEMS = ("linux", "windows", "macos")
