"""MATLAB, Octave and HDF5 files with more in them than the channels."""

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import fastem
from fastem.files.parameters import read_parameter
from tests import support

pytestmark = pytest.mark.quick

H = support.white(0, 12, 4)


@pytest.mark.parametrize("options", [{"do_compression": True}, {}, {"format": "4"}])
def test_other_variables_do_not_matter(tmp_path, options):
    savemat(tmp_path / "h.mat", {"note": "site 3", "mask": sparse.eye(40).tocsc(), "H": H}, **options)
    np.testing.assert_array_equal(fastem.load_channels(tmp_path / "h.mat"), H)


def test_octaves_own_format_is_named(tmp_path):
    (path := tmp_path / "h.mat").write_text("# Created by Octave\n# name: H\n# type: complex matrix\n (1,2)\n")
    with pytest.raises(ValueError, match="save -v7"):
        fastem.load_channels(path)


def test_real_pilots_in_a_column_beside_the_capture(tmp_path):
    savemat(path := tmp_path / "all.mat", {"r": H.reshape(4, 3, 4), "pilots": [[1.0], [-1.0], [1.0]], "s2": [[0.5]]})
    np.testing.assert_array_equal(read_parameter(path, "pilots", np.inf), [1, -1, 1])
    np.testing.assert_array_equal(fastem.load_observations(path, np.array([[3.0]]), 4), H.reshape(4, 3, 4))
    assert fastem.Receiver([1.0], np.array([[0.5]])).noise_var == 0.5


def test_a_small_compressed_file_cannot_inflate_past_the_limit(tmp_path):
    cells = np.empty(1, object)
    cells[0] = np.zeros((2000, 64), complex)
    for name, value in (("plain", cells[0]), ("cell", cells)):
        savemat(tmp_path / f"{name}.mat", {"H": value}, do_compression=True)
        with pytest.raises(fastem.MemoryLimitError):
            fastem.load_channels(tmp_path / f"{name}.mat", max_bytes=1e5)
    np.save(tmp_path / "h.npy", H)
    np.testing.assert_array_equal(fastem.load_channels(tmp_path / "h.npy", mmap=True, max_bytes=1), H)


def test_numbered_datasets_stack_by_value(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        for i, row in enumerate(H):
            file[f"user_{i}/h"] = row
    with pytest.raises(ValueError, match=r"user_\{i\}/h"):
        fastem.load_channels(tmp_path / "h.h5")
    np.testing.assert_array_equal(fastem.load_channels(tmp_path / "h.h5", "user_{i}/h"), H)


@pytest.mark.parametrize("kind", ["link", "soft", "virtual", "storage"])
def test_hdf5_reads_no_other_file(tmp_path, kind):
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["H"] = H
    with h5py.File(tmp_path / "h.h5", "w") as file:
        if kind == "virtual":
            layout = h5py.VirtualLayout(H.shape, H.dtype)
            layout[:] = h5py.VirtualSource(other, "H", H.shape)
            file.create_virtual_dataset("H", layout)
        elif kind == "storage":
            file.create_dataset("H", H.shape, H.dtype, external=[(other, 0, H.nbytes)])
        else:
            file["far"] = h5py.ExternalLink(other, "/")
            file["H"] = h5py.SoftLink("/far/H") if kind == "soft" else h5py.ExternalLink(other, "H")
    with pytest.raises(ValueError, match="other files"):
        fastem.load_channels(tmp_path / "h.h5")
