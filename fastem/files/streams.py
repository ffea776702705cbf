"""Write simulated samples as a radio would store them."""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastem.common.checks import Array
from fastem.files import raw, sigmf
from fastem.model.quantizer import Quantizer
from fastem.model.receiver import pack_bits
from fastem.storage.atomic import replacing

SUFFIXES = (*raw.SUFFIXES, sigmf.META)


def save_stream(path: Path, blocks: Iterable[Array], quantizer: Quantizer, overwrite: bool) -> str:
    """Write blocks (t, samples, N) of levels in the format of the suffix. Returns the options that read its codes."""
    is_sigmf, kind = path.suffix.lower() == sigmf.META, raw.SUFFIXES.get(path.suffix.lower(), "float32")
    if kind == "bits" and not quantizer.is_sign:
        raise ValueError(f"{path} would hold packed bits; expected --bits 1, or a suffix such as .cs8")
    middle = 0 if kind == "uint8" else len(quantizer.levels) // 2
    with ExitStack() as stack:
        meta = stack.enter_context(replacing(path, overwrite)) if is_sigmf else None
        data = stack.enter_context(replacing(path.with_suffix(sigmf.DATA) if is_sigmf else path, overwrite))
        with data.open("wb") as file:
            for block in blocks:
                parts = pack_bits(block) if kind == "bits" else block.view(block.real.dtype)
                if "int" in kind:
                    parts = np.searchsorted(quantizer.thresholds, parts) - middle
                file.write(parts.astype(np.dtype(np.uint8 if kind == "bits" else kind).newbyteorder("<")).tobytes())
        if meta:
            facts = {"core:datatype": "cf32_le", "core:version": "1.0.0", "core:num_channels": block.shape[-1]}
            meta.write_text(json.dumps({"global": facts, "captures": [{"core:sample_start": 0}], "annotations": []}))
    offset, step = middle - (len(quantizer.levels) - 1) / 2, quantizer.levels[1] - quantizer.levels[0]
    return (f"--code-offset {offset:g}" + f" --scale {step:.9g}" * (not quantizer.is_sign)) * ("int" in kind)
