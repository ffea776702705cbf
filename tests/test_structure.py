"""The rules that keep the code in layers."""

import ast
from pathlib import Path

import pytest

from fastem_kernels.runtime.image import HEADER_BYTES
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import cells
from tests import released

ROOT = Path(__file__).parent.parent
KERNELS = ROOT / "kernels/fastem_kernels"
LAYERS = {
    KERNELS: "entry method solver linear denoiser training selection output structure pilots adc numerics runtime",
    ROOT / "fastem/engine": "calls cost tables",
}
TALLIES = {"selection_flops", "e_flops", "m_flops", "n_passes"}


def nodes(folder):
    return [(path, node) for path in folder.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]


@pytest.mark.parametrize("package", LAYERS, ids=lambda package: package.name)
def test_folders_import_one_way(package):
    order, upward = LAYERS[package].split(), set()
    assert set(order) == {path.parent.name for path in package.glob("*/__init__.py")}
    for path, node in nodes(package):
        names = [f"{node.module}.{alias.name}" for alias in node.names] if isinstance(node, ast.ImportFrom) else []
        for parts in (name.split(".") for name in names):
            if package.name in parts and order.index(parts[parts.index(package.name) + 1]) < order.index(
                path.parent.name
            ):
                upward.add((path.name, node.module))
            assert package is not KERNELS or parts[0] != "fastem"
    assert not upward


def test_each_field_of_the_slot_has_one_writer():
    writers = {name: set() for name in cells(Slot).keys() - TALLIES}
    for path, node in nodes(KERNELS):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "slot":
            writers.get(node.attr, set()).add(path.name)
    assert {name: len(files) for name, files in writers.items()} == dict.fromkeys(writers, 1)
    assert 8 * len(cells(Slot)) <= HEADER_BYTES


def test_every_released_name_parameter_and_flag_is_kept():
    assert set((ROOT / "tests/data/released.txt").read_text().splitlines()) - set(released.interface()) == set()
