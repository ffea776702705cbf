"""The header of an export."""

import re
import textwrap
from pathlib import Path

import numpy as np

from fastem import __version__
from fastem.common.checks import Array
from fastem.engine.calls.native import get_include
from fastem.export.object import MOST_STACK, Object
from fastem.export.products import Product

TEMPLATE = """\
/* {title}, exported by fastem {version} for {target} on {system}. Link {name}.o and libm.
 *
{facts}
 *
 * It allocates nothing. Any number of threads may call it at once, each with its own workspace.
 */
#ifndef FASTEM_EXPORT_{name}_H
#define FASTEM_EXPORT_{name}_H

#ifdef {macro}_FASTEM_EXPORT_H
#error "another export's name differs from {name} only in case, so their macros clash: rename one"
#endif
#define {macro}_FASTEM_EXPORT_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

{codes}

{sizes}

/* Limits that hold for any input. */
{limits}

typedef {real} {name}_real;

/* {purpose}, and return a fastem_status.
 *
{arguments}
 */
{prototype}

/* After a call with a positive status: {passes}. */
int32_t {name}_passes(const void *workspace);

/* WORKSPACE_BYTES and PRIOR_ID, for a program that loads this as a shared library. */
int64_t {name}_workspace_bytes(void);
const char *{name}_prior_id(void);

/* Run on a stored input, and return FASTEM_OK if the result is Python's. {memory} */
int32_t {name}_self_test(void);

/* The same in SELF_TEST_BYTES of yours, aligned as a workspace. */
int32_t {name}_self_test_in(void *memory);

#ifdef __cplusplus
}}
#endif

#endif
"""
PURPOSES = {
    "estimate": ("A channel estimator", "Estimate the channels behind one observation"),
    "detect": ("A soft detector", "Write the LLRs of one block of data"),
    "receive": ("An uplink receiver", "Estimate the channels of one slot, write the LLRs of its data"),
    "receive_slot": ("A slot receiver", "Write the LLRs of one slot, which starts at the first sample"),
}
SCALARS = {
    "layout": "int32_t ",
    "n_symbols": "int32_t ",
    "noise_var": "double ",
    "gain": "const double *",
    "report": "double *",
}


def _slot_arguments(samples: str, name: str) -> dict[str, str]:
    channel = "out: [N_SYMBOLS][N_USERS][N_TAPS][N_ANTENNAS]"
    return {
        "samples": f"N_SAMPLES rows of N_ANTENNAS samples, prefixes included, in a fastem_layout. {samples}",
        "noise_var": "the complex noise variance, or 0 to learn it",
        "pilots": f"[N_SYMBOLS][FFT_SIZE][N_USERS][2] of {name}_real, in the FFT's order, on the same symbols and "
        "subcarriers as the grid's; or NULL for those",
        "llr": f"out: N_BITS of {name}_real, log P(1)/P(0), by user, symbol, rising frequency and bit",
        "h": f"{channel}[2] of {name}_real, real before imaginary; or NULL",
        "err_var": f"{channel} of {name}_real; or NULL",
        "report": "out: REPORT_SIZE doubles, or NULL. They are the powers of the noise, the users and the interferers "
        "in a sample; the misfit, above 2 for a slot to distrust; and each user's frequency offset in spacings",
    }


def _arguments(product: Product, name: str) -> dict[str, str]:
    """What each one holds."""
    receiver, verb = product.receiver, product.verb
    samples = "Signs, at any one scale" if receiver.quantizer.is_sign else "The levels above; not packed bits"
    room = {"workspace": "WORKSPACE_BYTES of any content, aligned to 8 bytes and best to 64"}
    if product.grid:
        return room | _slot_arguments(samples, name)
    pilots, out = f"N_PILOTS rows of N_ANTENNAS samples, in a fastem_layout. {samples}", "out: " * (verb != "detect")
    data = "n_symbols OFDM symbols without prefix, each of N_PILOTS rows" if receiver.n_taps else "n_symbols rows"
    data += f" of N_ANTENNAS samples, in a fastem_layout. {samples}"
    data += "; packed, each symbol starts a byte" * bool(receiver.n_taps and receiver.quantizer.is_sign)
    default = "FASTEM_AUTO_GAIN" if product.infers else "1"
    optional = {"estimate": ", or NULL to skip that work", "detect": ", or NULL for a known channel", "receive": ""}
    return room | {
        "r_pilots": pilots,
        "r": pilots if verb == "estimate" else data,
        "noise_var": "the complex noise variance" + ": only NOISE_VAR, with gains of 1" * product.tied,
        "gain": f"each user's power over the prior's; or FASTEM_AUTO_GAIN for all; or NULL for {default}",
        "llr": f"out: [n_symbols][N_SUBCARRIERS][N_USERS][BITS_PER_SYMBOL] of {name}_real, log P(1)/P(0)",
        "h": f"{out}[N_USERS][N_TAPS][N_ANTENNAS][2] of {name}_real, real before imaginary",
        "err_var": f"{out}[N_USERS][N_TAPS][N_ANTENNAS] of {name}_real{optional[verb]}",
    }


def _function(product: Product, name: str) -> dict[str, str]:
    """The comment's lines on the arguments, and the prototype."""
    texts, keys = _arguments(product, name), [*product.arguments, "workspace"]
    read = ("r_pilots", "r", "samples", "pilots", *("h", "err_var") * (product.verb == "detect"))
    parameters = [SCALARS.get(key, "const void *" if key in read else "void *") + key for key in keys]
    lines = [
        textwrap.fill(texts[key], 118, initial_indent=f" * {key:<11}", subsequent_indent=" *" + " " * 12)
        for key in keys
        if key in texts
    ]
    prototype = f"int32_t {name}_{product.verb}({', '.join(parameters[:4])},\n    {', '.join(parameters[4:])});"
    return {"arguments": "\n".join(lines), "prototype": prototype}


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.9g}" for value in values.ravel().tolist())


def _facts(product: Product) -> str:
    """What it was built for. Long arrays are in the object alone."""
    receiver, facts = product.receiver, [product.summary]
    arrays = {
        "Pilots, by time and then user": None if product.verb == "detect" or product.grid else receiver.pilots,
        "Offset": receiver.offset,
        "Response": receiver.response,
    }
    if not receiver.quantizer.is_sign:
        arrays |= {"Thresholds": receiver.quantizer.thresholds, "Levels": receiver.quantizer.levels}
    for name, values in arrays.items():
        if values is not None:
            facts.append(f"{name} {values.shape}: {_listed(values.ravel()[:256])}{', ...' * (values.size > 256)}")
    return "\n".join(textwrap.fill(fact, 118, initial_indent=" * ", subsequent_indent=" *     ") for fact in facts)


def _limits(built: Object, macro: str) -> str:
    product = built.product
    passes = "over each symbol" if product.verb == "detect" else "of each channel estimate"
    limits = {
        "MAX_ITER": (product.max_iter, f"the passes {passes}"),
        "MAX_FLOPS": (product.bound.fixed, "the floating-point operations of a call"),
        "MAX_FLOPS_PER_SYMBOL": (product.bound.each, "and those that each of n_symbols adds"),
        "MAX_STACK_BYTES": (built.stack_bytes, "the stack of a call, beside that of libm and of signal handlers"),
    }
    return "\n".join(f"#define {macro}_{key} {value} /* {text} */" for key, (value, text) in limits.items() if value)


def header(built: Object) -> str:
    """It needs no other file, and shares its codes with fastem.h and with other exports."""
    product, macro, text = built.product, built.name.upper(), Path(get_include(), "fastem.h").read_text("ascii")
    codes = re.search(r"(?s)#ifndef FASTEM_CODES.*FASTEM_BAD_CHANNEL[^\n]*", text)
    assert codes
    sizes = product.sizes | {"WORKSPACE_BYTES": built.workspace_bytes, "SELF_TEST_BYTES": built.self_test_bytes}
    lines = [f"#define {macro}_{name} {value}" for name, value in sizes.items()]
    noise_var = product.receiver.noise_var if product.noise_var is None else product.noise_var
    lines.append(f"#define {macro}_NOISE_VAR {noise_var!r} /* the receiver's */")
    lines.append(f'#define {macro}_PRIOR_ID "{built.prior_id}" /* prior.identifier, which "fastem info" prints */')
    passes = "its passes over the samples" if product.verb == "estimate" else "the detector's passes, over all frames"
    on_stack = built.self_test_bytes <= MOST_STACK
    return TEMPLATE.format(
        **dict(zip(("title", "purpose"), PURPOSES[product.verb], strict=True)),
        **_function(product, built.name),
        version=__version__,
        target=built.target.name,
        system=built.target.system,
        name=built.name,
        macro=macro,
        facts=_facts(product),
        codes=codes[0],
        sizes="\n".join(lines),
        limits=_limits(built, macro),
        passes=passes,
        real="double" if product.real == np.float64 else "float",
        memory="It takes SELF_TEST_BYTES of stack." if on_stack else "Calls take turns in static memory.",
    )
