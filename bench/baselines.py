"""The estimators as a careful user of NumPy or C writes them, with all that can be precomputed."""

import ctypes
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import softmax

from tests import twins


def matched_covariance(covariance, receiver):
    """The covariance of Aᴴr under a Toeplitz prior, by the arcsine law on its first column."""
    pairs, column = np.outer(receiver.pilots, receiver.pilots.conj()), covariance[:, 0]
    scale = (pairs.diagonal().real * column[0].real + receiver.noise_var) ** -0.5
    correlation = column[:, None, None] * (pairs * np.outer(scale, scale))
    np.fill_diagonal(correlation[0], 1)
    return toeplitz(2 / np.pi * np.tensordot(np.arcsin(correlation.view(float)).view(complex), pairs.conj()))


class NumpyEm:
    """GMM-EM with the paper's selection, or for Toeplitz priors a fast one on the matched filter's output."""

    def __init__(self, prior, receiver, selection):
        self.pilots, self.deviation = receiver.pilots, np.sqrt(receiver.noise_var / 2)
        self.energy, self.amplitude = np.vdot(self.pilots, self.pilots).real, np.sqrt(prior.power)
        self.filters = np.array(
            [twins.wiener(c, receiver.noise_var / self.energy) / self.energy for c in prior.covariances()]
        )
        self.exact = selection == "exact"
        size = prior.n_antennas * (receiver.n_pilots if self.exact else 1)
        self.precisions, self.offsets = np.empty((prior.n_components, size, size), complex), np.log(prior.weights)
        for k, covariance in enumerate(prior.covariances()):
            scored = twins.arcsine(covariance, receiver)[0] if self.exact else matched_covariance(covariance, receiver)
            self.precisions[k] = np.linalg.inv(scored)
            self.offsets[k] -= np.linalg.slogdet(scored)[1]

    def select(self, r):
        x = r.ravel() if self.exact else self.pilots.conj() @ r
        products = (self.precisions.reshape(-1, x.size) @ x).reshape(-1, x.size)
        return (self.offsets - (products @ x.conj()).real).argmax()

    def e_step(self, h, signs):
        b = (self.pilots[:, None] * h).view(float)
        return self.pilots.conj() @ (b + self.deviation * signs * twins.mills(signs * b / self.deviation)).view(complex)

    def __call__(self, r):
        r = r.astype(complex)
        m_step, signs = self.filters[self.select(r)], np.sign(r.view(float))
        h = self.pilots.conj() @ r * (self.amplitude / self.energy)
        for _ in range(1000):
            step = m_step @ self.e_step(h, signs) - h
            done = np.vdot(step, step).real <= 1e-6 * np.vdot(h, h).real
            h = h + step
            if done:
                break
        return h


class PlainC:
    """`NumpyEm` with the fast selection as plain_em.c, with glibc's vector mathematics."""

    def __init__(self, prior, receiver):
        if not shutil.which("gcc") or (sys.platform, platform.machine()) != ("linux", "x86_64"):
            pytest.skip("needs gcc on x86-64 Linux")
        em, sizes = NumpyEm(prior, receiver, "fast"), (prior.n_antennas, receiver.n_pilots, prior.n_components)
        flags = [f"-D{name}={size}" for name, size in zip("NPK", sizes, strict=True)]
        flags += ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c", Path(__file__).with_name("plain_em.c")]
        with tempfile.TemporaryDirectory() as folder:  # linked apart, or -ffast-math would change this process's modes
            subprocess.run(["gcc", *flags], cwd=folder, check=True)
            subprocess.run(["gcc", "-shared", "plain_em.o", "-lmvec", "-lm", "-o", "em.so"], cwd=folder, check=True)
            self.function = ctypes.CDLL(f"{folder}/em.so").plain_em
        self.function.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_float] + [ctypes.c_void_p] * 4
        precisions, filters = (np.stack([m.mT.real, m.mT.imag], 2) for m in (em.precisions, em.filters))
        tables = receiver.pilots.view(float), precisions, em.offsets, filters, np.empty((2, prior.n_antennas))
        self.arrays = [np.ascontiguousarray(table, np.float32) for table in tables]
        pilots, *rest = (array.ctypes.data for array in self.arrays)
        self.arguments = pilots, em.deviation, *rest

    def __call__(self, r):
        self.function(r.ctypes.data, *self.arguments)
        return self.arrays[-1][0] + 1j * self.arrays[-1][1]


class NumpyBlmmse:
    """GMM-BLMMSE for batches, as matrix products."""

    def __init__(self, prior, receiver):
        paper, a = NumpyEm(prior, receiver, "exact"), twins.sensing(receiver, prior.n_antennas)
        self.precisions, self.offsets = paper.precisions, paper.offsets
        self.crosses = [c @ a.conj().T * twins.arcsine(c, receiver)[1] for c in prior.covariances()]

    def __call__(self, r):
        x, scores, estimates = r.reshape(len(r), -1).T.astype(complex), [], []
        for precision, offset, cross in zip(self.precisions, self.offsets, self.crosses, strict=True):
            whitened = precision @ x
            scores.append(offset - np.einsum("nt,nt->t", x.conj(), whitened).real)
            estimates.append(cross @ whitened)
        return np.einsum("kt,knt->tn", softmax(scores, axis=0), estimates)
