"""The wrong thing is never read, and each refusal names its cause."""

import gzip
import json
import pickle
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import fastem
from tests import support

pytestmark = pytest.mark.quick
H = support.white(0, 12, 4)


@pytest.mark.parametrize(
    "header", ["amp0,amp1,phase0,phase1", "Magnitude_1,Angle_1,Magnitude_2,Angle_2", "abs1,abs2,abs3,abs4"]
)
def test_amplitude_and_phase_are_not_real_and_imaginary(tmp_path, header):
    np.savetxt(path := tmp_path / "h.csv", H.real, delimiter=",", header=header, comments="")
    for layout in (None, "halves"):
        with pytest.raises(ValueError, match="amplitude or phase"):
            fastem.load_channels(path, csv_layout=layout)
    np.savez(tmp_path / "h.npz", amp=abs(H), phase=np.angle(H))
    with pytest.raises(ValueError, match="amplitude or phase"):
        fastem.load_channels(tmp_path / "h.npz", "amp,phase")


def test_a_layout_may_not_contradict_the_header(tmp_path):
    np.savetxt(path := tmp_path / "h.csv", H[:, :2].copy().view(float), delimiter=",", header="re0,im0,re1,im1")
    np.testing.assert_array_equal(fastem.load_channels(path, csv_layout="interleaved"), H[:, :2])
    with pytest.raises(ValueError, match="pairs the columns otherwise"):
        fastem.load_channels(path, csv_layout="halves")


def test_no_array_stands_in_for_one_that_cannot_be_read(tmp_path):
    pilots = fastem.spiral_pilots(4)
    np.savez(tmp_path / "a.npz", H=np.array([H, H[:5]], object), pilots=pilots)
    savemat(tmp_path / "b.mat", {"H": sparse.csc_matrix(H), "pilots": pilots})
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["H"], file["pilots"] = np.zeros(H.shape, [("amp", "f4"), ("phase", "f4")]), pilots
    for name, cause in (("a.npz", "Python objects"), ("b.mat", "sparse"), ("c.h5", "fields")):
        for variable in (None, "H"):
            with pytest.raises(ValueError, match=f"'H' .*{cause}"):
                fastem.load_channels(tmp_path / name, variable)
        np.testing.assert_array_equal(fastem.load_channels(tmp_path / name, "pilots", -1), [pilots])
    np.savez(tmp_path / "d.npz", H=np.tile(H, (9, 1)), notes=np.array({"site": 1}))
    with pytest.warns(UserWarning, match="'H' is read, but 'notes'"):
        assert fastem.load_channels(tmp_path / "d.npz").shape == (108, 4)


def test_other_formats_are_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "PyTorch", "w") as archive:
        archive.writestr("a/data.pkl", b"")
    contents = {"pickle": pickle.dumps(H), "Parquet": b"PAR1" + bytes(99), "gzip": gzip.compress(b"1,2")}
    for name, content in (contents | {"in one cell": b'id,csi\n1,"[1, 2, 3, 4]"\n'}).items():
        (tmp_path / "h.csv").write_bytes(content)
        with pytest.raises(ValueError, match=name):
            fastem.load_channels(tmp_path / "h.csv")
    with pytest.raises(ValueError, match="is a PyTorch file"):
        fastem.load_channels(tmp_path / "PyTorch")


def test_numbers_in_a_receiver_file(tmp_path):
    fastem.Receiver([1, 1j, -1], 1.0).save(path := tmp_path / "receiver.json")
    entries = json.loads(path.read_text("utf-8"))
    path.write_text(json.dumps(entries | {"format_version": 1.0, "n_taps": 2.0}))
    assert fastem.load_receiver(path).n_taps == 2
    for change, cause in (
        ({"format_version": "1"}, "the text '1'"),
        ({"noise_var": 10**400}, "out of range"),
        ({"offset": {"real": [10**400], "imag": [0]}}, "out of range"),
    ):
        path.write_text(json.dumps(entries | change))
        with pytest.raises(ValueError, match=cause):
            fastem.load_receiver(path)


def test_masks_are_seen_in_any_container():
    rows = np.ma.masked_array(H, np.eye(12, 4))
    for value in (rows, list(rows), [[x for x in row] for row in rows], (rows, rows)):
        with pytest.raises(ValueError, match="masked"):
            fastem.nmse_db(value, H)
    with pytest.raises(ValueError, match="masked"):
        fastem.Receiver([1], np.ma.masked_array([1.0], [True]))
    with pytest.raises(ValueError, match="masked"):
        fastem.fit_gmm(pytest.importorskip("dask.array").from_array(rows), 1)


def test_tensors_pass_as_scalars_and_views():
    torch = pytest.importorskip("torch")
    x = torch.tensor([1 + 2j, 3 - 1j], requires_grad=True)
    receiver = fastem.Receiver(
        list(x), torch.tensor([0.5], requires_grad=True), offset=x.conj().imag, n_taps=torch.tensor(1)
    )
    assert (receiver.noise_var, receiver.n_taps, receiver.offset.tolist()) == (0.5, 1, [-2, 1])
    assert fastem.Receiver(torch.ones(2, dtype=torch.bfloat16), 1).pilots.tolist() == [1, 1]


def test_refusals_and_warnings_take_little_memory(tmp_path):
    np.savez_compressed(tmp_path / "h.npz", h=np.zeros(2**23))
    many, late = support.white(0, 4, 30_000), np.exp(-2j * np.pi * np.arange(2**15) * 40 / 2**15)[:, None]
    many[:, 29_000] = 2j * many[:, 17]
    load, receiver, to_taps = fastem.load_prior, fastem.Receiver, fastem.to_taps
    tracemalloc.start()
    with pytest.raises(ValueError, match="format_version"):
        load(tmp_path / "h.npz")
    with pytest.raises(ValueError, match="users 17 and 29000"):
        receiver(many, 1.0)
    with pytest.warns(UserWarning, match="n_early=-(37|38|39|40)"):
        to_taps(late, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25
