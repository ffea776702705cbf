"""A call of the MEX function beside the paper's iteration in Octave, timed by Octave."""

import shutil
import subprocess
from pathlib import Path

import pytest
from scipy.io import loadmat, savemat

import fastem
from bench.baselines import NumpyEm

SCRIPT = """rx_build; load in.mat; T = size(r, 3); [times, h] = deal(zeros(T, 2), zeros(T, size(r, 2), 2));
for t = 1:T
    x = r(:, :, t);
    tic; found = paper_em(x, a, deviation, precisions, offsets, filters); times(t, 1) = toc; h(t, :, 1) = found;
end
for t = 1:T
    x = r(:, :, t);
    tic; found = rx(x); times(t, 2) = toc; h(t, :, 2) = found;
end
save -v7 out.mat times h"""


@pytest.mark.skipif(not (shutil.which("octave-cli") and shutil.which("mkoctfile")), reason="needs Octave")
def test_octave(case, record, tmp_path):
    prior, (receiver, h, r) = case.prior(), case.scene(count=500)
    fastem.Estimator(prior, receiver).export(tmp_path, "rx", mex=True)
    em = NumpyEm(prior, receiver, "fast")
    arrays = {"r": r.transpose(1, 2, 0).astype(complex), "a": em.pilots[:, None], "deviation": em.deviation}
    arrays |= {"precisions": em.precisions.reshape(-1, case.n), "offsets": em.offsets}
    savemat(tmp_path / "in.mat", arrays | {"filters": em.filters.transpose(1, 2, 0)})
    shutil.copy(Path(__file__).with_name("paper_em.m"), tmp_path)
    subprocess.run(["octave-cli", "-q", "--no-history", "--eval", SCRIPT], cwd=tmp_path, check=True)
    found = loadmat(tmp_path / "out.mat")
    errors = [fastem.nmse_db(found["h"][..., i], h) for i in range(2)]
    record(len, [""], "own clock", "", "", seconds=0, octave=(found["times"].T.tolist(), errors))
    assert errors[1] < errors[0] + 0.5 < 0
