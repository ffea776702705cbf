from pathlib import Path

import numpy as np
import pytest

import fastem
from tests import support

pytestmark = pytest.mark.quick

STORED = Path(__file__).parents[2] / "data/format_1"


@pytest.mark.parametrize("structure", ["full", "toeplitz", "circulant", "factor"])
@pytest.mark.parametrize("shape", [(1, 64), (4, 16)])
def test_round_trip(tmp_path, structure, shape):
    prior, path = support.random_prior(64, 4, structure, array_shape=shape), tmp_path / "prior"
    prior.save(path)
    loaded = fastem.load_prior(path)
    assert (loaded.structure, loaded.array_shape, list(tmp_path.iterdir())) == (structure, shape, [path])
    np.testing.assert_array_equal(loaded.covariances(), prior.covariances())
    np.testing.assert_array_equal(loaded.weights, prior.weights)
    assert path.stat().st_size < 2000 + 16 * prior.n_parameters


@pytest.mark.parametrize("name", ["full", "toeplitz", "planar", "circulant", "factor", "genie", "vae"])
def test_files_of_format_1_still_give_their_estimates(name):
    """These files must never be rewritten: they stand for what users have stored."""
    expected = np.load(STORED / "expected.npz")
    estimator = fastem.Estimator(fastem.load_prior(STORED / f"{name}.npz"), support.receiver(), "em", "exact")
    assert support.error(estimator(expected["r"]), expected[name]) < 0.01


@pytest.mark.parametrize("name", ["path_loss", "wideband"])
def test_files_of_format_2_and_receivers_still_give_their_estimates(name):
    """These must never be rewritten either. The estimates are 0.2.0's, and ours lie within their error."""
    folder = STORED.with_name("format_2")
    prior, expected = fastem.load_prior(folder / f"{name}.npz"), np.load(folder / "expected.npz")
    receiver = fastem.load_receiver(STORED.with_name("receiver_1") / f"{name}.json")
    assert prior.path_loss_db == pytest.approx(expected[f"{name}_path_loss_db"]) and prior.n_taps == receiver.n_taps
    found = fastem.Estimator(prior, receiver).solve(expected[f"{name}_r"])
    distance, error = (
        x.reshape(len(x), -1).sum(axis=1) for x in (abs(found.h - expected[f"{name}_h"]) ** 2, found.err_var)
    )
    clear = error < (abs(found.h) ** 2).reshape(len(error), -1).sum(axis=1) / 4  # the others may be noise alone
    assert clear.sum() > 1 and (distance < 0.2 * error)[clear].all() and distance.sum() < 2 * error.sum()


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    prior, path = support.random_prior(3, 2), tmp_path / "prior.npz"
    prior.save(path)
    whole = path.read_bytes()
    for position in range(0, len(whole), 7):
        for damaged in (whole[:position], whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :]):
            path.write_bytes(damaged)
            try:
                loaded = fastem.load_prior(path)
            except ValueError as error:
                assert str(path) in str(error)
            else:
                np.testing.assert_array_equal(loaded.covariances(), prior.covariances())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "newer.*upgrade"),
        ({"format_version": None}, "format_version"),
        ({"weights": None}, "'weights' is missing"),
        ({"weights": np.array([{}, {}])}, "pickle"),
        ({"entries": -np.ones((2, 3, 3))}, "semi-definite"),
        ({"array_shape": [1, 4]}, "damaged"),
        ({"kind": "other"}, "kind is"),
    ],
)
def test_wrong_content(tmp_path, change, message):
    support.random_prior(3, 2).save(path := tmp_path / "prior.npz")
    np.savez(path, **{name: value for name, value in (dict(np.load(path)) | change).items() if value is not None})
    with pytest.raises(ValueError, match=message):
        fastem.load_prior(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "prior.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", lambda file, **_: (file.write(b"half"), 1 / 0))
    with pytest.raises(ZeroDivisionError):
        support.random_prior(3).save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
