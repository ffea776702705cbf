"""The claims of the paper's results section, as tests of the numbers.

The paper gives words, not margins. Here "on par" is within 0.5 dB and "significant" or "large"
is at least 1 dB; low SNR is up to −5 dB, and medium to high from 5 dB.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fastem.experiments.results import SweepResult

ON_PAR, LARGE = 0.5, 1.0
LOW, MEDIUM = (-np.inf, -5), (5, np.inf)
Gaps = dict[str, float]  # by where they were measured


@dataclass(frozen=True)
class Verdict:
    """Whether a claim holds, by which test, with the figures."""

    claim: str
    test: str
    holds: bool
    figures: str


def _values(result: SweepResult, label: str, x: str, y: str = "nmse_db") -> dict[float, float]:
    rows = result.where(label=label)
    return dict(zip(rows.column(x), rows.column(y), strict=True))


def _range(claim: str, test: str, gaps: Gaps, low: float = -np.inf, high: float = np.inf, unit: str = "dB") -> Verdict:
    least, most = min(gaps, key=gaps.__getitem__), max(gaps, key=gaps.__getitem__)
    figures = f"{gaps[least]:.2f} {unit} ({least})" + (f" to {gaps[most]:.2f} {unit} ({most})" if least != most else "")
    return Verdict(claim, test, low <= gaps[least] and gaps[most] <= high, figures)


def _over_snr(results: Mapping[str, SweepResult]) -> Iterator[Verdict]:
    def gain(
        better: str, worse: str, span: tuple[float, float] = (-np.inf, np.inf), clusters: tuple[int, ...] = (1, 3)
    ) -> Gaps:
        curves = {
            c: [_values(results[f"nmse_snr_{c}"], label, "snr_db") for label in (better, worse)] for c in clusters
        }
        return {
            f"{c} cl., {snr:g} dB": b[snr] - a[snr]
            for c, (a, b) in curves.items()
            for snr in a
            if span[0] <= snr <= span[1]
        }

    yield _range(
        "genie-EM beats genie-BLMMSE at medium and high SNR", "gain > 0", gain("genie-EM", "genie-BLMMSE", MEDIUM), 0
    )
    yield _range(
        "GMM-EM is on par with GMM-BLMMSE at low SNR", "loss ≤ 0.5 dB", gain("GMM-BLMMSE", "GMM-EM", LOW), high=ON_PAR
    )
    yield _range(
        "GMM-EM is significantly better than GMM-BLMMSE at medium and high SNR",
        "gain ≥ 1 dB",
        gain("GMM-EM", "GMM-BLMMSE", MEDIUM),
        LARGE,
    )
    for clusters, name in ((1, "one cluster"), (3, "three clusters")):
        gaps = gain("GMM-EM", "genie-BLMMSE", MEDIUM, (clusters,))
        yield _range(f"GMM-EM beats genie-BLMMSE at medium and high SNR, {name}", "gain > 0", gaps, 0)
    for other in ("global-EM", "global-BLMMSE", "EM-GM-GAMP"):
        yield _range(f"GMM-EM beats {other} by a large gap at every SNR", "gain ≥ 1 dB", gain("GMM-EM", other), LARGE)
    one, three = (gain("genie-EM", "GMM-EM", clusters=(c,)) for c in (1, 3))
    yield _range("With one cluster GMM-EM reaches genie-EM", "loss ≤ 0.5 dB", one, high=ON_PAR)
    wider = {where: b - a for (where, b), a in zip(three.items(), one.values(), strict=True)}
    yield _range("With three clusters the gap to genie-EM is wider", "extra loss > 0", wider, 0)
    toeplitz, circulant = gain("GMM-EM", "GMM-EM toep"), gain("GMM-EM", "GMM-EM circ")
    yield _range("The Toeplitz prior is on par with the full one", "loss ≤ 0.5 dB", toeplitz, high=ON_PAR)
    means = {
        f"{c} cl.": float(np.mean([circulant[w] - toeplitz[w] for w in toeplitz if w.startswith(str(c))]))
        for c in (1, 3)
    }
    yield _range("The circulant prior loses more", "mean extra loss > 0", means, 0)
    yield _range("EM-GM-GAMP is consistently worse than global-EM", "loss > 0", gain("global-EM", "EM-GM-GAMP"), 0)
    steps = {
        f"{row['label']}, {row['snr_db']:g} dB": row["n_iter"]
        for row in results["iterations"]
        if row["method"] == "em" and row["snr_db"] <= LOW[1]
    }
    yield _range(
        "Every EM variant takes under ten iterations at low SNR", "mean < 10", steps, high=10, unit="iterations"
    )


def _over_pilots(result: SweepResult) -> Iterator[Verdict]:
    ours, genie, single = (_values(result, label, "n_pilots") for label in ("GMM-EM", "genie-EM", "global-EM"))
    yield _range(
        "GMM-EM is almost on par with genie-EM for every P",
        "loss ≤ 1 dB",
        {f"P={p}": ours[p] - genie[p] for p in ours},
        high=LARGE,
    )
    gaps = {
        f"P={p}": single[p] - min(value for q, value in ours.items() if 4 * q <= p) for p in ours if p >= 4 * min(ours)
    }
    yield _range("GMM-EM needs drastically fewer pilots than global-EM", "no loss with a quarter", gaps, 0)


def _over_components(result: SweepResult) -> Iterator[Verdict]:
    curves = {
        f"{snr:g} dB": _values(result.where(snr_db=snr), "GMM-EM", "n_components")
        for snr in set(result.column("snr_db"))
    }
    knee = max(k for k in result.column("n_components") if k <= 16)
    yield _range(
        "NMSE improves drastically from K=1 to K=16", "gain ≥ 3 dB", {w: c[1] - c[knee] for w, c in curves.items()}, 3
    )
    yield _range(
        "More than 16 components help only marginally",
        "gain ≤ 1 dB",
        {w: c[knee] - min(c.values()) for w, c in curves.items()},
        high=LARGE,
    )


def judge(results: Mapping[str, SweepResult]) -> list[Verdict]:
    """Test every claim."""
    return [*_over_snr(results), *_over_pilots(results["nmse_pilots"]), *_over_components(results["nmse_components"])]
