"""Read a receiver's small arrays: pilots, an offset or a response."""

from pathlib import Path

from fastem.checks import Array
from fastem.files.containers import open_variables
from fastem.files.variables import DEFAULT_MAX_BYTES, choose


def read_parameter(path: Path, name: str) -> Array:
    """Load a real or complex vector or matrix. A row or a column is a vector."""
    with open_variables(path, DEFAULT_MAX_BYTES) as variables:
        values = choose(path, variables, None)[0].read(()).astype(complex)
    return values.ravel() if values.size == max(values.shape, default=1) else values
