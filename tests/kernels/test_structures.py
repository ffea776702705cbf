import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fastem.priors.covariance.base import root_rank
from fastem.priors.covariance.factored import posterior_state, posterior_table
from fastem.priors.covariance.full import dense_table
from fastem_kernels.numerics import layout
from fastem_kernels.structure.root import PivotedRoot
from tests import support, twins
from tests.kernels.harness import PRECISIONS, blank, from_planes, slot_for


@PRECISIONS
@given(shape=st.tuples(st.sampled_from([1, 1, 2, 3, 4, 16]), st.integers(1, 40)))
@example(shape=(1, 1024))
@example(shape=(1, 997))
@example(shape=(8, 8))
def test_dft_of_any_shape(real, tolerance, shape):
    n, dft = shape[0] * shape[1], layout.dft_table(shape, real)
    x, slot = support.white(0, n), slot_for(dft, real)
    planes = layout.planes(x, real)
    slot.call(dft, "transform", planes, 0)
    assert support.error(from_planes(planes, n), layout.dft_order(np.fft.fft2(x.reshape(shape)))) < tolerance
    slot.call(dft, "transform", planes, 1)
    assert support.error(from_planes(planes, n), n * x) < tolerance


CASES = [(s, (1, n)) for s in ("full", "toeplitz", "circulant", "factor") for n in (1, 2, 16, 37, 64)]
CASES += [(s, shape) for s in ("toeplitz", "circulant") for shape in ((3, 5), (4, 8))]


@PRECISIONS
@pytest.mark.parametrize(("structure", "shape"), CASES)
@pytest.mark.parametrize("shift", [3.0, 0.02])
def test_filter_determinant_diagonal_and_score(real, tolerance, structure, shape, shift):
    n = shape[0] * shape[1]
    parts = support.random_prior(n, 2, structure, array_shape=shape).parts
    table = dense_table(parts, real, 3.0) if structure == "full" else parts.table(real)
    slot, x, out, covariance = slot_for(table, real), support.white(1, n), blank(n, real), parts.matrix(1)
    wiener, state, planes, white = twins.wiener(covariance, shift), slot[table.state], layout.planes(x, real), np.eye(n)

    determinant = slot.call(table, "factor", 1, shift, state)
    assert determinant == pytest.approx(np.linalg.slogdet(white + covariance / shift)[1], rel=tolerance)
    slot.call(table, "shrink", 1, shift, state, planes, out)
    assert support.error(from_planes(out, n), wiener @ x) < 3 * tolerance
    slot.call(table, "diagonal", 1, shift, state, out)
    averaged = structure == "toeplitz" and shape[0] > 1
    np.testing.assert_allclose(
        out[:n], wiener.trace().real / n if averaged else wiener.diagonal().real, rtol=3 * tolerance
    )
    ratio = twins.log_density(x, covariance + shift * white) - twins.log_density(x, shift * white)
    # The dense score leaves out eigenvalues far below the noise.
    assert slot.call(table, "score", 1, shift, slot.call(table, "scored", planes)) == pytest.approx(
        ratio, rel=3 * tolerance, abs=0.5 * (structure == "full")
    )


@pytest.mark.parametrize(("real", "tolerance"), [(np.float32, 5e-3), (np.float64, 1e-6)])
@pytest.mark.parametrize("shape", [(1, 37), (3, 5)])
@pytest.mark.parametrize("shift", [1e2, 5e3, 2e4, 1e6, 1e12])
def test_toeplitz_filters_deep_in_the_noise(real, tolerance, shape, shift):
    n = shape[0] * shape[1]
    parts = support.random_prior(n, 2, "toeplitz", array_shape=shape).parts
    table, x, out, wiener = parts.table(real), support.white(1, n), blank(n, real), twins.wiener(parts.matrix(1), shift)
    slot = slot_for(table, real)
    slot.call(table, "factor", 1, shift, slot[table.state])
    slot.call(table, "shrink", 1, shift, slot[table.state], layout.planes(x, real), out)
    assert support.error(from_planes(out, n), wiener @ x) < tolerance
    slot.call(table, "diagonal", 1, shift, slot[table.state], out)
    assert out[:n].sum() == pytest.approx(wiener.trace().real, rel=tolerance, abs=0)


@PRECISIONS
@pytest.mark.parametrize("n", [1, 13, 40])
@pytest.mark.parametrize("kind", ["full", "factor", "toeplitz"])
def test_posterior_under_blocks_of_precision(real, tolerance, n, kind):
    parts, rng = support.random_prior(n, 2, kind, peaked=1).parts, np.random.default_rng(0)
    pivoted = kind == "toeplitz"
    root = (
        PivotedRoot(n_antennas=n, max_rank=root_rank(n), toeplitz=parts.columns())
        if pivoted
        else parts.root_table(real)
    )
    table, blocks = posterior_table(root), np.array([rng.uniform(1, 9, n), rng.uniform(-1, 1, n), rng.uniform(1, 9, n)])
    slot, state, natural = (
        slot_for(table, real),
        np.full(posterior_state(n, root.max_rank), np.nan, real),
        support.white(1, n),
    )
    precision = np.block([[np.diag(blocks[0]), np.diag(blocks[1])], [np.diag(blocks[1]), np.diag(blocks[2])]])
    prior = twins.real_form(parts.matrix(1)) / 2
    gain = np.eye(2 * n) + prior @ precision
    covariance = np.linalg.solve(gain, prior)

    rank, mean, marginals = slot.call(table, "load_prior", 1, -1.0), blank(n, real), blank(n, real, 3)
    determinant = slot.call(table, "condition", rank, layout.rows(blocks, real), state)
    assert determinant == pytest.approx(np.linalg.slogdet(gain)[1], rel=tolerance)
    slot.call(table, "mean", rank, state, layout.planes(natural, real), mean)
    assert support.error(mean.reshape(2, -1)[:, :n].ravel(), covariance @ np.r_[natural.real, natural.imag]) < tolerance
    slot.call(table, "marginals", rank, state, marginals)
    expected = np.r_[covariance.diagonal()[:n], covariance.diagonal(n), covariance.diagonal()[n:]]
    assert support.error(marginals.reshape(3, -1)[:, :n].ravel(), expected) < tolerance
