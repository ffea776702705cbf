"""Use an exported library from a Python that has neither Numba nor NumPy.

python with_ctypes.py FOLDER capture.bits estimates.bin
"""

import ctypes
import re
import sys
from pathlib import Path

PACKED_BITS = 2


def main(folder: Path, capture: Path, output: Path) -> None:
    """Estimate every observation of the capture."""
    header, library = (folder / "uplink.h").read_text(), ctypes.CDLL(str(folder.resolve() / "libuplink.so"))
    sizes = {name: int(value) for name, value in re.findall(r"#define UPLINK_(\w+) (\d+)\n", header)}
    noise_var = float(re.findall(r"UPLINK_NOISE_VAR (\S+)", header)[0])
    if (status := library.uplink_self_test()) != 1:
        sys.exit(f"the self-test failed with status {status}")

    real = ctypes.c_double if "typedef double" in header else ctypes.c_float
    h = (real * (2 * sizes["N_USERS"] * sizes["N_TAPS"] * sizes["N_ANTENNAS"]))()
    workspace = (ctypes.c_uint64 * (sizes["WORKSPACE_BYTES"] // 8))()
    with capture.open("rb") as source, output.open("wb") as target:
        while len(r := source.read(sizes["PACKED_BYTES"])) == sizes["PACKED_BYTES"]:
            if (
                status := library.uplink_estimate(r, PACKED_BITS, ctypes.c_double(noise_var), None, h, None, workspace)
            ) <= 0:
                sys.exit(f"an estimate failed with status {status}")
            target.write(h)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
