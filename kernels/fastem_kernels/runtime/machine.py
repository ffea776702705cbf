"""From LLVM IR to machine code, for this process or for another CPU."""

from collections.abc import Collection, Iterable
from functools import cache
from typing import Any

import numba
from llvmlite import binding as llvm


@cache
def host() -> tuple[str, str, str]:
    """The triple, the CPU and its features, as far as Numba's settings allow them."""
    config: Any = numba.config
    features = llvm.get_host_cpu_features()
    features.update({name: False for name in features if name.startswith("avx") and not config.ENABLE_AVX})
    cpu = llvm.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    return llvm.get_process_triple(), cpu, features.flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES


def target_machine(triple: str, cpu: str, features: str, jit: bool = False) -> Any:
    """Code for any address: position independent in a file, and with whole addresses in this process."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    models = ("static" if triple.startswith("x86") else "default", "jitdefault") if jit else ("pic", "small")
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, 2, *models, jit=jit)


def linked(texts: Iterable[str], exported: Collection[str], machine: Any) -> Any:
    """One module, in which only these names are visible and every kernel is to be inlined."""
    context = llvm.create_context()
    module = llvm.parse_assembly("", context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for text in texts:
        part = llvm.parse_assembly(text, context)
        part.triple, part.data_layout = module.triple, module.data_layout
        for function in part.functions:
            if not function.is_declaration and function.name not in exported and function.linkage.name != "private":
                function.linkage = "weak_odr"  # Numba repeats its own helpers
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "private"
    return module


def optimised(module: Any, machine: Any, level: int = 2) -> Any:
    """The vectors are explicit, so loops are left as they are written."""
    options = llvm.create_pipeline_tuning_options(speed_level=level)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(*host(), jit=True))


def load(code: bytes, symbols: Iterable[str]) -> list[int]:
    """Load an object into this process for good, and return the addresses of these functions."""
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return [int(_engine().get_function_address(symbol)) for symbol in symbols]
