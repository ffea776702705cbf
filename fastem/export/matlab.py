"""The files that make an export a function of MATLAB and Octave."""

import re
from pathlib import Path

from fastem import __version__
from fastem.export.object import Object
from fastem.export.products import Product

KEYWORDS = "catch classdef elseif end function global otherwise parfor persistent spmd try unwind_protect until"
FUNCTION = """\
function varargout = {name}(varargin)
%{macro} {title}, exported by fastem {version}.
%   Run {name}_build once, then
%
%   {call}
%
{arguments}
%
%   ... is any number of leading axes, or none. Arrays may be single or double, and results
%   have the class of r. [] takes an argument's default.
error('fastem:notBuilt', '{name} is not compiled yet; run {name}_build first');
end
"""
BUILD = """\
function {name}_build()
%{macro}_BUILD Compile {name}, exported by fastem {version} for {target} on {system}. It needs a C compiler.
if ~({test})
    error('fastem:system', '{name} was exported for {system}; export it again with --system');
end
before = cd(fileparts(mfilename('fullpath')));
back = onCleanup(@() cd(before));
clear('{name}');
if exist('OCTAVE_VERSION', 'builtin')
    if mex('-o', ['{name}.' mexext], '{name}_mex.c', '{name}.o') ~= 0
        error('fastem:build', 'the C compiler could not build {name}');
    end
elseif ispc
    copyfile('{name}.o', '{name}_kernels.obj');
    tidy = onCleanup(@() delete('{name}_kernels.obj'));
    mex('-output', '{name}', '{name}_mex.c', '{name}_kernels.obj');
    clear('tidy');
else
    mex('-output', '{name}', '{name}_mex.c', '{name}.o');
end
rehash();
end
"""
TESTS = {"linux": "isunix && ~ismac", "windows": "ispc", "macos": "ismac"}
CALLS = {
    "estimate": ("Estimate channels", "h, err_var", "r, noise_var, gain"),
    "detect": ("Detect symbols", "llr", "r, h, err_var, noise_var"),
    "receive": ("Receive a slot", "llr, h, err_var", "r_pilots, r, noise_var, gain"),
}


def file_names(name: str) -> list[str]:
    """In the order of `sources`."""
    return [f"{name}.m", f"{name}_build.m", f"{name}_mex.c"]


def check_name(name: str) -> str:
    """Return a name that MATLAB can call."""
    if not re.fullmatch(r"[A-Za-z]\w{0,56}", name) or name in KEYWORDS.split():
        raise ValueError(
            f"name is {name!r}; expected a function's name in MATLAB: a letter first, and 57 signs at most"
        )
    return name


def _shapes(product: Product) -> dict[str, tuple[int, ...]]:
    """Those of one block, where 0 stands for the number of symbols."""
    receiver, n = product.receiver, product.n_antennas
    return {
        "PILOTS": (receiver.n_pilots, n),
        "DATA": (0, *(receiver.n_pilots,) * bool(receiver.n_taps), n),
        "CHANNEL": (*receiver.row_shape, n),
        "LLR": (0, *product.llr_shape),
        "GAINS": receiver.pilots.shape[1:] or (1,),
    }


def _help(product: Product, keys: list[str]) -> str:
    receiver = product.receiver
    sizes = {key: f"(..., {', '.join(str(n or 'S') for n in shape)})" for key, shape in _shapes(product).items()}
    users, wide = "users, " * (receiver.pilots.ndim > 1), bool(receiver.n_taps)
    levels = "+-1 +-1i at one scale" if receiver.quantizer.is_sign else "the quantizer's levels"
    pilots, given = f"{sizes['PILOTS']}: pilots, antennas; {levels}", product.verb == "detect"
    default = "'auto'" if product.infers else "1"
    texts = {
        "r_pilots": pilots,
        "r": f"{sizes['DATA']}: symbols, {'time, ' * wide}antennas; {levels}" if product.llr_shape else pilots,
        "noise_var": f"optional: a number, or one for each block. Default {receiver.noise_var:.6g}",
        "gain": f"optional: a number, one for each block and user, or 'auto'. Default {default}",
        "llr": f"{sizes['LLR']}: symbols, {'subcarriers, ' * wide}{users}bits; log P(1)/P(0)",
        "h": f"{sizes['CHANNEL']}: {users}{'taps, ' * wide}antennas",
        "err_var": "optional: " * given + "the error variance of each entry of h",
    }
    return "\n".join(f"%   {key:<11}{texts[key]}" for key in keys)


def sources(built: Object) -> list[str]:
    """The function with its help, its build script, and the gateway."""
    product, name, target = built.product, built.name, built.target
    title, outputs, inputs = CALLS[product.verb]
    words = {"name": name, "macro": name.upper(), "version": __version__}
    macros = {product.verb.upper(): "1", "NAME": f'"{name}"', "CALL": f"{name}_{product.verb}", "REAL": f"{name}_real"}
    macros |= {key: f"{name.upper()}_{key}" for key in ("WORKSPACE_BYTES", "NOISE_VAR")}
    macros |= {key: f"{{{len(shape)}, {{{str(list(shape))[1:-1]}}}}}" for key, shape in _shapes(product).items()}
    lines = [f"/* The MEX gateway of {name}, exported by fastem {__version__}. */", f'#include "{name}.h"', ""]
    lines += [f"#define GATE_{key} {value}" for key, value in macros.items()]
    call, keys = f"[{outputs}] = {name}({inputs})", f"{inputs}, {outputs}".split(", ")
    return [
        FUNCTION.format(**words, title=title, call=call, arguments=_help(product, keys)),
        BUILD.format(**words, target=target.name, system=target.system, test=TESTS[target.system]),
        "\n".join([*lines, "", Path(__file__).with_name("gateway.c").read_text("ascii")]),
    ]
