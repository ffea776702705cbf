import tracemalloc

import h5py
import numpy as np
import pytest

import fastem
from fastem.files.capture import Layout
from fastem.files.observations import open_capture
from tests import support

R = support.receiver(3).observe(support.white(0, 8, 5), 0)
CODES = np.sign(R.view(np.float32))
SIGNS = CODES.view(np.complex64)


@pytest.mark.parametrize(
    ("raw", "dtype", "order"), [("int8", "i1", "little"), ("int16", ">i2", "big"), ("float32", "<f4", "little")]
)
def test_raw_iq(tmp_path, raw, dtype, order):
    ((CODES - 1) / 2).astype(dtype).tofile(path := tmp_path / "r.bin")
    np.testing.assert_array_equal(
        fastem.load_observations(path, 3, 5, raw=raw, byte_order=order, offset=0.5, scale=2), SIGNS
    )
    for arguments, options, message in (
        ((3, 5), {}, "raw="),
        ((3,), {"raw": raw}, "n_antennas"),
        ((3, 7), {"raw": raw}, "multiple of"),
    ):
        with pytest.raises(ValueError, match=message):
            fastem.load_observations(path, *arguments, **options)


def test_packed_bits(tmp_path):
    fastem.pack_bits(R).tofile(tmp_path / "r.bits")
    np.save(tmp_path / "r.npy", fastem.pack_bits(R))
    for name in ("r.bits", "r.npy"):
        np.testing.assert_array_equal(fastem.load_observations(tmp_path / name, 3, 5), R)


@pytest.mark.parametrize(("datatype", "dtype"), [("cf32_le", "<f4"), ("ci16_be", ">i2"), ("ci8", "i1"), ("cu8", "u1")])
@pytest.mark.parametrize("archive", [False, True])
def test_sigmf(tmp_path, datatype, dtype, archive):
    (CODES / 2 + 127.5 if datatype == "cu8" else CODES).astype(dtype).tofile(tmp_path / "r.sigmf-data")
    recording = pytest.importorskip("sigmf", exc_type=ImportError).SigMFFile(
        data_file=tmp_path / "r.sigmf-data", global_info={"core:datatype": datatype, "core:num_channels": 5}
    )
    recording.add_capture(0)
    recording.tofile(tmp_path / "r", toarchive=archive)
    path = tmp_path / ("r.sigmf" if archive else "r.sigmf-meta")
    np.testing.assert_array_equal(fastem.load_observations(path, 3, scale=2 if datatype == "cu8" else 1), SIGNS)
    with pytest.raises(ValueError, match="5 channels"):
        fastem.load_observations(path, 3, 4)


@pytest.mark.parametrize(
    "array", [R, R.T, R.reshape(8, 15), R.reshape(24, 5), R.reshape(2, 4, 3, 5), np.stack([R.real, R.imag], 1)]
)
@pytest.mark.parametrize("name", ["r.npy", "r.mat"])
def test_arrays_whole_and_in_chunks(tmp_path, array, name):
    fastem.save_arrays(tmp_path / name, r=array)
    np.testing.assert_array_equal(fastem.load_observations(tmp_path / name, 3, 5), R)
    with open_capture(tmp_path / name, Layout(3, 5), np.inf) as capture:
        np.testing.assert_array_equal(capture.read(3, 6), R[3:6])


def test_axes_that_sizes_do_not_settle(tmp_path):
    np.save(path := tmp_path / "r.npy", R[:, :, :3].T)
    with pytest.raises(ValueError, match="pilot_axis="):
        fastem.load_observations(path, 3, 3)
    np.testing.assert_array_equal(fastem.load_observations(path, pilot_axis=1, antenna_axis=0), R[:, :, :3])


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (R.reshape(24, 5).T, {}),
        (R.reshape(8, 15).T, {}),
        (R.view(np.float32), {"complex_axis": 2}),
        (np.stack([R.real > 0, R.imag > 0], -1), {"scale": 2**0.5}),
        (np.stack([R.real > 0, R.imag > 0], -1).astype(np.uint8), {"offset": -0.5, "scale": 2**0.5}),
    ],
)
def test_layouts_of_radios(tmp_path, array, options):
    np.save(path := tmp_path / "r.npy", array)
    np.testing.assert_allclose(fastem.load_observations(path, 3, 5, **options), R, rtol=1e-6)


def test_one_file_for_each_antenna_with_a_tail(tmp_path):
    for n in range(5):
        np.r_[R[..., n].ravel(), R[0, :2, n]].tofile(tmp_path / f"rx{8 + n}.cf32")
    with pytest.raises(ValueError, match="drop_tail"):
        fastem.load_observations(tmp_path / "rx*.cf32", 3, 5)
    np.testing.assert_array_equal(fastem.load_observations(tmp_path / "rx*.cf32", 3, 5, drop_tail=True), R)


def test_equal_lengths_and_false_layouts_are_reported(tmp_path):
    np.save(tmp_path / "square.npy", R[:, :, :3])
    with pytest.warns(UserWarning, match="several orders of axes"):
        fastem.load_observations(tmp_path / "square.npy", 3, 3)
    (CODES > 0).tofile(tmp_path / "r.bits")
    with pytest.raises(ValueError, match="not packed"):
        fastem.load_observations(tmp_path / "r.bits", 3, 5)
    (tmp_path / "r.npy").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(ValueError, match="Git LFS pointer"):
        fastem.load_observations(tmp_path / "r.npy", 3, 5)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_hdf5_streams_in_every_order(tmp_path, order):
    r = np.tile(R, (5000, 1, 1))
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file["r"] = r.transpose(order)
    tracemalloc.start()
    with open_capture(tmp_path / "r.h5", Layout(3, 5), 10_000) as capture:
        part = capture.read(803, 806)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part, R[3:6])
    assert peak < r.nbytes / 10
