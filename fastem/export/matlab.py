"""The files that make an export a function of MATLAB and Octave."""

import re
from pathlib import Path

from fastem import __version__
from fastem.export.object import Object
from fastem.export.products import Product

KEYWORDS = """arguments catch classdef elseif end end_try_catch end_unwind_protect endarguments endclassdef
    endenumeration endevents endfor endfunction endif endmethods endparfor endproperties endspmd endswitch endwhile
    enumeration events function global methods otherwise parfor persistent properties spmd try until unwind_protect
    unwind_protect_cleanup varargin varargout"""
HEADERS = "matrix mexproto stdbool stddef stdint stdio stdlib string tmwtypes"  # that NAME.h would hide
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
%   have the class of the samples. [] takes an argument's default.
error('fastem:notBuilt', '{name} is not compiled yet; run {name}_build first');
end
"""
BUILD = """\
function {name}_build()
%{macro}_BUILD Compile {name}, exported by fastem {version} for {target} on {system}. It needs a C compiler.
if ~({test})
    error('fastem:system', '{name} was exported for {system}; export it again with --system');
end
if exist('{name}', 'builtin')
    error('fastem:name', '{name} would hide a built-in function; export it again with another --name');
end
base = fullfile(fileparts(mfilename('fullpath')), '{name}');
clear('{name}');
if exist('OCTAVE_VERSION', 'builtin')
    % mkoctfile splits an output's path at spaces, and cd would drop the relative folders of the search path.
    tool = fullfile(feval('__octave_config_info__', 'bindir'), 'mkoctfile');
    setenv('FASTEM_FOLDER', fileparts(base));
    enter = 'cd "$FASTEM_FOLDER"';
    if ispc
        enter = 'cd /d "%FASTEM_FOLDER%"';
    end
    if system([enter ' && "' tool '" --mex -o {name}.' mexext ' {name}_mex.c {name}.o']) ~= 0
        error('fastem:build', 'the C compiler could not build {name}');
    end
else
    kernels = [base '.o'];
    if ispc
        kernels = [tempname '.obj'];
        copyfile([base '.o'], kernels);
        tidy = onCleanup(@() delete(kernels));
    end
    mex('-R2017b', '-outdir', fileparts(base), '-output', '{name}', [base '_mex.c'], kernels);
end
rehash();
end
"""
TESTS = {"linux": "isunix && ~ismac", "windows": "ispc", "macos": "ismac"}
CALLS = {
    "estimate": ("Estimate channels", "h, err_var", "r, noise_var, gain"),
    "detect": ("Detect symbols", "llr", "r, h, err_var, noise_var"),
    "receive": ("Receive a slot", "llr, h, err_var", "r_pilots, r, noise_var, gain"),
    "receive_slot": ("Receive a slot", "llr, h, err_var, report", "samples, noise_var, pilots"),
}
CALLED = """clear copyfile delete error exist feval fileparts fullfile ismac ispc isunix mex mexext mfilename
    onCleanup rehash setenv system tempname"""  # by the scripts


def file_names(name: str) -> list[str]:
    """In the order of `sources`."""
    return [f"{name}.m", f"{name}_build.m", f"{name}_mex.c"]


def check_name(name: str) -> str:
    """Return a name that MATLAB can call."""
    if not re.fullmatch(r"[A-Za-z]\w{0,56}", name):
        raise ValueError(
            f"name is {name!r}; expected a function's name in MATLAB: a letter first, and 57 signs at most"
        )
    if name in f"{KEYWORDS} {CALLED} {HEADERS}".split():
        raise ValueError(f"name is {name!r}, which MATLAB, Octave or their C headers use; expected another")
    return name


def _shapes(product: Product) -> dict[str, tuple[int, ...]]:
    """Those of one block, where 0 stands for the number of symbols."""
    receiver, n = product.receiver, product.n_antennas
    if grid := product.grid:
        return {
            "Samples": (grid.n_samples, n),
            "Grid": grid.pilots.shape,
            "Llr": (sum(grid.n_bits),),
            "Channel": (len(grid.pilots), receiver.n_users, receiver.n_taps or 1, n),
            "Report": (product.sizes["REPORT_SIZE"],),
        }
    return {
        "Pilots": (receiver.n_pilots, n),
        "Data": (0, *(receiver.n_pilots,) * bool(receiver.n_taps), n),
        "Channel": (*receiver.row_shape, n),
        "Llr": (0, *product.llr_shape),
        "Gains": receiver.pilots.shape[1:] or (1,),
    }


def _help(product: Product) -> dict[str, str]:
    receiver = product.receiver
    sizes = {key: f"(..., {', '.join(str(n or 'S') for n in shape)})" for key, shape in _shapes(product).items()}
    users, wide = "users, " * (receiver.pilots.ndim > 1), bool(receiver.n_taps)
    levels = "+-1 +-1i at one scale" if receiver.quantizer.is_sign else "the quantizer's levels"
    if product.grid:
        return {
            "samples": f"{sizes['Samples']}: time with prefixes, antennas; {levels}",
            "noise_var": f"optional: a number, or one for each slot; 0 to learn it. Default {product.noise_var:.6g}",
            "pilots": f"optional: {sizes['Grid']}: symbols, the FFT's bins, users. They replace the grid's",
            "llr": f"{sizes['Llr']}: log P(1)/P(0), by user, symbol, rising frequency and bit",
            "h": f"{sizes['Channel']}: symbols, users, taps, antennas",
            "err_var": "the error variance of each entry of h",
            "report": f"{sizes['Report']}: the powers of noise, users and interferers; misfit; frequency offsets",
        }
    pilots, given = f"{sizes['Pilots']}: pilots, antennas; {levels}", product.verb == "detect"
    default = "'auto'" if product.infers else "1"
    return {
        "r_pilots": pilots,
        "r": f"{sizes['Data']}: symbols, {'time, ' * wide}antennas; {levels}" if product.llr_shape else pilots,
        "noise_var": f"optional: a number, or one for each block. Default {receiver.noise_var:.6g}",
        "gain": f"optional: {sizes['Gains']} or what broadcasts to that, or 'auto'. Default {default}",
        "llr": f"{sizes['Llr']}: symbols, {'subcarriers, ' * wide}{users}bits; log P(1)/P(0)",
        "h": f"{sizes['Channel']}: {users}{'taps, ' * wide}antennas",
        "err_var": "optional: " * given + "the error variance of each entry of h",
    }


def sources(built: Object) -> list[str]:
    """The function with its help, its build script, and the gateway."""
    product, name, target = built.product, built.name, built.target
    title, outputs, inputs = CALLS[product.verb]
    words = {"name": name, "macro": name.upper(), "version": __version__}
    # An export's own names all have an underscore, so none can be one of these.
    macros = {product.verb.title().replace("_", ""): "1", "Name": f'"{name}"', "Call": f"{name}_{product.verb}"}
    macros |= {"Real": f"{name}_real", "WorkspaceBytes": f"{name.upper()}_WORKSPACE_BYTES"}
    macros |= {"NoiseVar": f"{name.upper()}_NOISE_VAR"}
    macros |= {key: f"{{{len(shape)}, {{{str(list(shape))[1:-1]}}}}}" for key, shape in _shapes(product).items()}
    lines = [f"/* The MEX gateway of {name}, exported by fastem {__version__}. */", f'#include "{name}.h"', ""]
    lines += [f"#define gate{key} {value}" for key, value in macros.items()]
    texts, files = _help(product), ("arrays.c", "slot_gateway.c" if product.grid else "gateway.c")
    arguments = "\n".join(f"%   {key:<11}{texts[key]}" for key in f"{inputs}, {outputs}".split(", "))
    return [
        FUNCTION.format(**words, title=title, call=f"[{outputs}] = {name}({inputs})", arguments=arguments),
        BUILD.format(**words, target=target.name, system=target.system, test=TESTS[target.system]),
        "\n".join([*lines, "", *(Path(__file__).with_name(file).read_text("ascii") for file in files)]),
    ]
