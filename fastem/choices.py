"""The names that arguments can take."""

RAW_FORMATS = ("bits", "int8", "uint8", "int16", "float32", "float64")
CSV_LAYOUTS = ("interleaved", "halves")
