import pickle
from pathlib import Path

import numpy as np
import pytest

import fastem
from fastem.model.nr import gold_sequence

FROZEN = Path(__file__).parents[2] / "data/grid_1/nr.npz"


def test_the_gold_sequence_is_that_of_its_registers():
    x1, x2 = [1] + [0] * 30, [1234567 >> i & 1 for i in range(31)]
    for n in range(1700):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    assert gold_sequence(1234567, 100).tolist() == [a ^ b for a, b in zip(x1[1600:1700], x2[1600:1700], strict=True)]


@pytest.mark.parametrize("spacing", [15e3, 30e3, 60e3, 120e3])
def test_the_slots_of_a_subframe_last_a_millisecond(spacing):
    grids = [fastem.nr_grid(4, 128, [0], 2, slot=s, subcarrier_spacing=spacing) for s in range(int(spacing / 15e3))]
    assert sum(grid.n_samples for grid in grids) == 128 * spacing / 1000


def test_ports_are_orthogonal_and_phases_follow_the_carrier():
    grid = fastem.nr_grid(2, 128, range(8), 4, length=2, additional_position=0, carrier_frequency=3.6192e9)
    pilots = grid.pilots.reshape(-1, 8)
    np.testing.assert_allclose(pilots.conj().T @ pilots, 48 * np.eye(8), atol=1e-9)
    seconds = (np.cumsum(grid.prefixes + 128) - 128) / (128 * 30e3)
    np.testing.assert_allclose(np.exp(1j * grid.phases), np.exp(-2j * np.pi * 3.6192e9 * seconds), atol=1e-6)


def test_bits_go_by_symbol_and_rising_frequency():
    grid = fastem.ResourceGrid(np.zeros((1, 4, 1)), [[[2], [0], [4], [2]]], [1], [np.pi / 2])
    x = grid.modulate([[0, 0, 1, 1, 1, 0, 0, 1]])[:, 0]
    expected = [fastem.modulate([0, 1]), 0, fastem.modulate([0, 0, 1, 1]), fastem.modulate([1, 0])]
    np.testing.assert_allclose(np.fft.fft(x[1:], norm="ortho"), 1j * np.array(expected), atol=1e-7)
    assert x[0] == x[-1]


@pytest.mark.quick
def test_the_frozen_file_of_format_1_opens(tmp_path):
    grid = fastem.nr_grid(1, 128, [0, 3], [2, 8], cell_id=7, slot=3, carrier_frequency=3.6192e9)
    stored = fastem.load_grid(FROZEN)
    assert all(
        np.allclose(getattr(stored, n), getattr(grid, n)) for n in ("pilots", "bits_per_symbol", "prefixes", "phases")
    )
    grid.save(tmp_path / "g.npz")
    assert fastem.load_grid(tmp_path / "g.npz") == grid == pickle.loads(pickle.dumps(grid))
    np.savez(tmp_path / "new.npz", format_version=2)
    with pytest.raises(ValueError, match="format version 2"):
        fastem.load_grid(tmp_path / "new.npz")


@pytest.mark.parametrize(
    "wrong",
    [{"fft_size": 100}, {"ports": [4]}, {"ports": [0, 0]}, {"slot": 20}, {"length": 3}, {"subcarrier_spacing": 30}],
)
def test_what_nr_grid_does_not_cover_is_refused_by_name(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} is"):
        fastem.nr_grid(**{"n_prb": 2, "fft_size": 128, "ports": [0], "bits_per_symbol": 2} | wrong)
