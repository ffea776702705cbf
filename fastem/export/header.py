"""The header of an export."""

import re
import textwrap
from pathlib import Path

import numpy as np

from fastem import __version__
from fastem.common.checks import Array
from fastem.engine.calls.dispatcher import Dispatcher
from fastem.engine.calls.native import get_include
from fastem.export.object import Object
from fastem.model.receiver import packed_size

TEMPLATE = """\
/* A channel estimator, exported by fastem {version} for {target}. Link {name}.o and libm.
 *
{facts}
 *
 * It allocates nothing and holds no state. Any number of threads may call it at once, each with its own workspace.
 */
#ifndef {macro}_FASTEM_EXPORT_H
#define {macro}_FASTEM_EXPORT_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

{codes}

{sizes}

typedef {real} {name}_real;

/* Estimate the channels behind one observation, and return a fastem_status.
 *
 * r          N_PILOTS rows of N_ANTENNAS samples, in a fastem_layout. {samples}
 * noise_var  the complex noise variance{tied}
 * gain       each user's power over the prior's; or FASTEM_AUTO_GAIN for all; or NULL for {default}
 * h          out: [N_USERS][N_TAPS][N_ANTENNAS][2] of {name}_real, real before imaginary
 * err_var    out: [N_USERS][N_TAPS][N_ANTENNAS] of {name}_real, or NULL to skip that work
 * workspace  WORKSPACE_BYTES of any content, aligned to 8 bytes and best to 64. The first call with a workspace
 *            tests the CPU and notes that there, so keep one for each thread.
 */
int32_t {name}_estimate(const void *r, int32_t layout, double noise_var, const double *gain,
    void *h, void *err_var, void *workspace);

/* Estimate a stored observation, and return FASTEM_OK if the result is Python's. It takes SELF_TEST_BYTES of stack. */
int32_t {name}_self_test(void);

/* The same in that many bytes of yours, aligned as a workspace. */
int32_t {name}_self_test_in(void *memory);

#ifdef __cplusplus
}}
#endif

#endif
"""


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.9g}" for value in values.ravel().tolist())


def _facts(dispatcher: Dispatcher) -> str:
    """What it was built for. Long arrays are in the object alone."""
    receiver, design, prior = dispatcher.receiver, dispatcher.design, dispatcher.prior
    facts = [
        f'Method "{design.method}", {design.selection} selection. Prior: {repr(prior)[1:-1]}, power {prior.power:.6g}.'
    ]
    arrays = {
        "Pilots, by time and then user": receiver.pilots,
        "Offset": receiver.offset,
        "Response": receiver.response,
    }
    if not receiver.quantizer.is_sign:
        arrays |= {"Thresholds": receiver.quantizer.thresholds, "Levels": receiver.quantizer.levels}
    for name, values in arrays.items():
        if values is not None:
            facts.append(f"{name} {values.shape}: {_listed(values.ravel()[:256])}{', ...' * (values.size > 256)}")
    return "\n".join(textwrap.fill(fact, 118, initial_indent=" * ", subsequent_indent=" *     ") for fact in facts)


def header(dispatcher: Dispatcher, built: Object) -> str:
    """It needs no other file, and shares its codes with fastem.h and with other exports."""
    design, macro, noise_var = dispatcher.design, built.name.upper(), dispatcher.receiver.noise_var
    codes = re.search(r"(?s)#ifndef FASTEM_CODES.*FASTEM_CODES \*/", Path(get_include(), "fastem.h").read_text())
    assert codes
    sizes = {"N_ANTENNAS": design.n, "N_PILOTS": design.n_pilots, "N_USERS": design.n_users, "N_TAPS": design.n_taps}
    sizes |= {"PACKED_BYTES": packed_size(design.n_pilots, design.n)} if design.one_bit else {}
    sizes |= {"WORKSPACE_BYTES": built.workspace_bytes, "SELF_TEST_BYTES": built.self_test_bytes}
    lines = [f"#define {macro}_{name} {value}" for name, value in sizes.items()]
    return TEMPLATE.format(
        version=__version__,
        target=built.target.name,
        name=built.name,
        macro=macro,
        facts=_facts(dispatcher),
        codes=codes[0],
        sizes="\n".join([*lines, f"#define {macro}_NOISE_VAR {noise_var!r} /* the receiver's */"]),
        real="double" if design.real == np.float64 else "float",
        samples="Signs, at any one scale" if design.one_bit else "The levels above; not packed bits",
        tied=": only NOISE_VAR, with gains of 1" * bool(dispatcher.runner.pipeline.tied),
        default="FASTEM_AUTO_GAIN" if dispatcher.runner.pipeline.default_gain < 0 else "1",
    )
