"""What a file says of itself is heeded, and a failure is given its true cause."""

import errno
import json
import shutil
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import fastem
from fastem.files.chunks import save_chunks
from fastem.files.containers import Reading, open_variables
from tests import support

PARTS = np.random.default_rng(0).choice([-1, 1], (60, 4, 3, 2))
R = PARTS[..., 0] + 1j * PARTS[..., 1]


def recording(path, parts, captures=({"core:sample_start": 0},), **facts):
    parts.astype("i1").tofile(path.with_suffix(".sigmf-data"))
    facts |= {"core:datatype": "ci8", "core:num_channels": parts.shape[-2], "core:sample_rate": 1000}
    path.with_suffix(".sigmf-meta").write_text(json.dumps({"global": facts, "captures": captures}))
    return path.with_suffix(".sigmf-meta")


def collection(folder, metas):
    streams = [{"name": meta.stem} for meta in metas]
    (folder / "all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    return folder / "all.sigmf-collection"


def test_appended_arrays_are_read_whole(tmp_path):
    with (tmp_path / "r.npy").open("wb") as file:
        for part in (R[:7], np.asfortranarray(R[7:50]), R[50:]):
            np.save(file, part)
    np.testing.assert_array_equal(fastem.load_observations(tmp_path / "r.npy", 4, 3), R)
    np.testing.assert_array_equal(fastem.load_channels(tmp_path / "r.npy", antenna_axis=2), R.reshape(-1, 3))


def test_slices_of_an_npy_share_one_map(tmp_path):
    np.save(tmp_path / "r.npy", R)
    with open_variables(tmp_path / "r.npy", Reading()) as (variable,):
        assert np.shares_memory(variable.read((slice(0, 9),)), variable.read((slice(8, 20),)))


def test_logicals_in_a_struct_are_signs(tmp_path):
    savemat(tmp_path / "r.mat", {"capture": {"r": PARTS > 0, "gain": 1 + 2j}})
    np.testing.assert_array_equal(fastem.load_observations(tmp_path / "r.mat", 4, 3), R / 2)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octaves_hdf5_has_octaves_axes(tmp_path):
    savemat(tmp_path / "in.mat", {"r": R, "b": PARTS > 0})
    script = "load in.mat; s.r = r; s.name = 'x'; c = {r, r}; e = []; k = 1:3; save -hdf5 r.mat r b s c e k"
    subprocess.run(["octave-cli", "-qf", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    for name, expected in {"r": R, "r/value": R, "s.r": R, "b": R / 2, "c{i}": np.r_[R, R]}.items():
        found = fastem.load_observations(tmp_path / "r.mat", variable=name, pilot_axis=1, antenna_axis=2)
        np.testing.assert_array_equal(found, expected)


def test_sigmf_antennas_come_in_their_stated_order(tmp_path):
    metas = [
        recording(tmp_path / name, PARTS[:, :, i : i + 1], **{"spatial:channel_index": i})
        for name, i in (("a", 2), ("b", 0), ("c", 1))
    ]
    for source in (metas, collection(tmp_path, metas)):
        np.testing.assert_array_equal(fastem.load_observations(source, 4), R)


@pytest.mark.filterwarnings("error")
def test_sigmf_times_show_a_gap(tmp_path):
    def stamped(second):
        times = ("2026-01-01T00:00:00.000000Z", f"2026-01-01T00:00:{second}Z")
        captures = [{"core:sample_start": 100 * i, "core:datetime": time} for i, time in enumerate(times)]
        return recording(tmp_path / "a", PARTS, captures)

    for harmless in ("00.100000", "00.500000", "00"):
        np.testing.assert_array_equal(fastem.load_observations(stamped(harmless), 4), R)
    with pytest.warns(UserWarning, match="the first of 7 samples at sample 100"):
        fastem.load_observations(stamped("00.107000"), 4)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
def test_a_limit_on_open_files_is_met_or_named(tmp_path):
    collection(tmp_path, [recording(tmp_path / f"ant{i}", PARTS[:, :, :1]) for i in range(40)])
    for i in range(40):
        np.savez(tmp_path / f"ant{i}.npz", r=R[:, :, :1])
    code = """import resource, fastem
resource.setrlimit(resource.RLIMIT_NOFILE, (30, 30))
print(fastem.load_observations("all.sigmf-collection", 4).shape[2])
try:
    fastem.load_observations("ant*.npz", 4)
except OSError as error:
    print(error.errno, "ulimit -n" in str(error))"""
    assert support.run_python(code, tmp_path).split() == ["40", str(errno.EMFILE), "True"]


def test_a_locked_file_and_a_missing_filter_are_named(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        data = file.create_dataset("h", (9, 3), complex, chunks=(9, 3), compression=305, allow_unknown_filter=True)
        data.id.write_direct_chunk((0, 0), b"anything")
        done = subprocess.run([sys.executable, "-m", "fastem", "info", file.filename], capture_output=True)
    assert b"locked" in done.stderr
    with pytest.raises(ValueError, match=r"filter 305.*hdf5plugin"):
        fastem.load_channels(tmp_path / "h.h5")


@pytest.mark.parametrize(("max_bytes", "most"), [(1e9, 1), (4000, 4)])
def test_a_compressed_chunk_is_inflated_once(tmp_path, monkeypatch, max_bytes, most):
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file.create_dataset("r", data=R, chunks=(60, 1, 1), compression="gzip")
    reads, plain = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *args: reads.append(0) or plain(*args))
    with open_variables(tmp_path / "r.h5", Reading(max_bytes)) as (variable,):
        parts = [variable.read((slice(t, t + 5), slice(None), slice(None))) for t in range(0, 60, 5)]
    assert (np.concatenate(parts) == R).all() and len(reads) <= most


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_chunks_are_written_in_place(tmp_path, suffix):
    arrays = {"h": R.astype(np.complex64), "ok": PARTS[:, 0, 0, 0] > 0, "n": PARTS[:, :3, 0, 0], "x": R.real}

    def chunks():
        for start in range(0, 60, 7):
            assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 1.2 * sum(
                x.nbytes for x in arrays.values()
            )
            yield {name: values[start : start + 7] for name, values in arrays.items()}

    save_chunks(path := tmp_path / f"out{suffix}", 60, chunks(), False)
    found = loadmat(path) if suffix == ".mat" else np.load(path)
    assert all((found[name].reshape(values.shape) == values).all() for name, values in arrays.items())
    assert suffix == ".mat" or zipfile.ZipFile(path).testzip() is None
