"""Build the kernels' tables. Each module is named for what it builds."""
