"""Nothing is lost in writing, and text stays text."""

import csv
import os

import numpy as np
import pytest

import fastem
from tests import support

pytestmark = pytest.mark.quick
posix = pytest.mark.skipif(
    os.name != "posix", reason="Windows has neither these permissions nor named pipes in folders"
)


@posix
def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (path := tmp_path / "h.npy").touch(0o640)
    fastem.save_arrays(path, overwrite=True, h=[1j])
    assert path.stat().st_mode & 0o777 == 0o640 and np.load(path) == [1j]


@posix
def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "prior.npz")
    with pytest.raises(OSError, match="pipe"):
        support.random_prior(4).save(path)
    assert path.is_fifo()


def test_no_array_is_left_out_for_its_name(tmp_path):
    fastem.save_arrays(tmp_path / "a.npz", file=[1], allow_pickle=[2], path=[3])
    assert {name: int(a[0]) for name, a in np.load(tmp_path / "a.npz").items()} == {
        "file": 1, "allow_pickle": 2, "path": 3,
    }  # fmt: skip
    with pytest.raises(ValueError, match="'_h'"):
        fastem.save_arrays(tmp_path / "a.mat", _h=[1])


def test_labels_stay_text(tmp_path, capsys):
    prior = support.random_prior(4)
    result = fastem.sweep(support.draw(prior, 8), curves=[fastem.Curve("=1+$\\bad$", prior, "ls")], snr_db=0)
    result.to_csv(tmp_path / "t.csv")
    result.plot(tmp_path / "t.png", title="$\\bad$")
    assert next(csv.DictReader((tmp_path / "t.csv").read_text("utf-8").splitlines()))["label"] == "'=1+$\\bad$"
    assert str(result).isascii() and capsys.readouterr().err == ""
