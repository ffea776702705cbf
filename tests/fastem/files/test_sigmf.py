"""Each field of SigMF that moves the samples."""

import json
import tarfile

import numpy as np
import pytest

import fastem

pytestmark = pytest.mark.quick

R = np.arange(6 * 3 * 2 * 2, dtype=np.float32).view(np.complex64).reshape(6, 3, 2)


def record(folder, name, data, captures=(), channels=2, datatype="cf32_le", **fields):
    fields = {"datatype": datatype, "num_channels": channels, "version": "1.2.0"} | fields
    listed = [{f"core:{key}": value for key, value in capture.items()} for capture in captures]
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}, "captures": listed, "annotations": []}
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(meta))
    (folder / fields.get("dataset", f"{name}.sigmf-data")).write_bytes(bytes(data))
    return folder / f"{name}.sigmf-meta"


def test_observations_that_a_gap_cuts_are_left_out(tmp_path):
    kept = np.delete(R.reshape(-1, 2), [4, 5, 6], axis=0)
    path = record(tmp_path, "r", kept.tobytes(), [{"sample_start": 0}, {"sample_start": 4, "global_index": 7}])
    with pytest.warns(UserWarning, match="gaps; 3 samples"):
        np.testing.assert_array_equal(fastem.load_observations(path, 3), R[[0, 3, 4, 5]])


def test_headers_and_trailing_bytes(tmp_path):
    data = b"head" + R[:2].tobytes() + b"second" + R[2:].tobytes() + b"end"
    captures = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 6, "header_bytes": 6}]
    path = record(tmp_path, "r", data, captures, dataset="radio.dat", trailing_bytes=3)
    np.testing.assert_array_equal(fastem.load_observations(path, 3), R)


@pytest.mark.parametrize(
    ("datatype", "dtype", "middle"), [("cf64_be", ">f8", 0), ("ci32_le", "<i4", 0), ("cu32_le", "<u4", 2**31 - 0.5)]
)
def test_wide_datatypes_keep_every_bit(tmp_path, datatype, dtype, middle):
    codes = 2**30 + np.arange(12)
    found = fastem.load_observations(record(tmp_path, "r", codes.astype(dtype).tobytes(), datatype=datatype), 3)
    np.testing.assert_array_equal(found.ravel().view(float), codes - middle)


def test_an_archive_is_a_sequence_and_a_collection_an_array(tmp_path):
    with tarfile.open(tmp_path / "both.sigmf", "w") as archive:
        for name, part in (("part2", R[:2]), ("part10", R[2:])):
            meta = record(tmp_path, name, part.tobytes())
            for path in (meta, meta.with_suffix(".sigmf-data")):
                archive.add(path, f"{name}/{path.name}")
    np.testing.assert_array_equal(fastem.load_observations(tmp_path / "both.sigmf", 3), R)
    for name, part in (("z", R[..., 0]), ("a", R[..., 1])):
        record(tmp_path, name, part.tobytes(), channels=1)
    streams = {"collection": {"core:streams": [{"name": "z"}, {"name": "a"}]}}
    (path := tmp_path / "array.sigmf-collection").write_text(json.dumps(streams))
    np.testing.assert_array_equal(fastem.load_observations(path, 3, 2), R)
