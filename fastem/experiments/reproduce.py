"""The paper's five figures."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from fastem.common.figures import save_figure
from fastem.experiments.claims import Verdict, judge
from fastem.experiments.plots import draw_curves
from fastem.experiments.results import SweepResult
from fastem.experiments.store import digest
from fastem.experiments.sweep import Curve, sweep
from fastem.fitting.mixture import fit_gmm
from fastem.model.scm import Simulation, simulate_scm
from fastem.priors.base import Prior
from fastem.priors.genie import GeniePrior
from fastem.priors.loading import load_prior
from fastem.storage.atomic import check_target, replacing

COMPONENT_SNR_DB = (0, 10)
PILOT_SNR_DB = 5
ROOMY = {"memory_limit": 5 * 2**30}  # global-BLMMSE at P=128 solves a system of 8,192 unknowns


@dataclass(frozen=True)
class Size:
    """How much of the paper's experiment to run."""

    n_train: int = 100_000
    n_test: int = 10_000
    max_iter: int = 100
    selection: str = "exact"  # of the paper's estimators over SNR
    snr_db: tuple[int, ...] = (-10, -5, 0, 5, 10, 15, 20)
    pilots: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 64, 128)
    components: tuple[int, ...] = (1, 2, 4, 8, 16, 32, 64, 128)
    n_genie_blmmse: int = 300  # each needs its own NP × NP solve
    max_genie_blmmse_pilots: int = 32
    max_global_blmmse_pilots: int = 128
    n_antennas: int = 64
    n_pilots: int = 16
    n_components: int = 64


FULL = Size()
QUICK = Size(
    20_000,
    500,
    12,
    "fast",
    (-10, 0, 10, 20),
    n_genie_blmmse=20,
    max_genie_blmmse_pilots=16,
    max_global_blmmse_pilots=32,
)


@dataclass
class Site:
    """The channels and priors for one number of clusters."""

    clusters: int
    size: Size
    cache: Path
    progress: bool

    @cached_property
    def training(self) -> Simulation:
        """The training channels."""
        return simulate_scm(self.size.n_train, self.size.n_antennas, self.clusters, seed=0)

    @cached_property
    def test(self) -> Simulation:
        """Other channels."""
        return simulate_scm(self.size.n_test, self.size.n_antennas, self.clusters, seed=1)

    def prior(self, n_components: int, structure: str = "full") -> Prior:
        """Fit a mixture, or load it from an interrupted run."""
        size = self.size
        path = (
            self.cache
            / f"{digest(self.clusters, size.n_train, size.n_antennas, size.max_iter, n_components, structure)}.npz"
        )
        if not path.exists():
            fit_gmm(self.training.h, n_components, structure, 0, size.max_iter, progress=self.progress).save(path)
        return load_prior(path)

    def curves(self, selection: str) -> list[Curve]:
        """The paper's estimators, then ours."""
        size, genie, single = self.size, GeniePrior(self.test), self.prior(1)
        full, toeplitz, circulant = (self.prior(size.n_components, s) for s in ("full", "toeplitz", "circulant"))
        return [
            Curve("GMM-EM", full, "em", selection),
            Curve("global-EM", single, "em"),
            Curve("genie-EM", genie, "em"),
            Curve("GMM-MAP", full, "map"),
            Curve("GMM-EP", full, "ep"),
            Curve("genie-EP", genie, "ep"),
            Curve("global-BLMMSE", single, "blmmse", max_pilots=size.max_global_blmmse_pilots, options=ROOMY),
            Curve(
                "genie-BLMMSE", genie, "blmmse", n_samples=size.n_genie_blmmse, max_pilots=size.max_genie_blmmse_pilots
            ),
            Curve("EM-GM-GAMP", single, "gamp"),
            Curve("LS", single, "ls"),
            Curve("GMM-BLMMSE", full, "blmmse", selection),
            Curve("GMM-EM toep", toeplitz, "em", selection),
            Curve("GMM-EM circ", circulant, "em", selection),
        ]


def run_sweeps(size: Size, cache: Path, client: Any, progress: bool) -> dict[str, SweepResult]:
    """The data of each figure, by its file's name."""
    cache.mkdir(parents=True, exist_ok=True)
    run, results = partial(sweep, cache=cache, client=client, progress=progress), {}
    for clusters in (3, 1):
        site = Site(clusters, size, cache, progress)
        results[f"nmse_snr_{clusters}"] = run(
            site.test, curves=site.curves(size.selection), snr_db=size.snr_db, pilots=size.n_pilots
        )
    iterative = ("GMM-EM", "global-EM", "genie-EM", "GMM-MAP", "GMM-EP", "GMM-EM toep", "GMM-EM circ")
    results["iterations"] = sum((results["nmse_snr_1"].where(label=label) for label in iterative), SweepResult([]))
    # The paper's responsibilities take 16 GiB at P=128; it leaves GMM-BLMMSE out here as well.
    curves = [curve for curve in site.curves("fast") if curve.label != "GMM-BLMMSE"]
    results["nmse_pilots"] = run(site.test, curves=curves, snr_db=PILOT_SNR_DB, pilots=size.pilots)
    base = [Curve("GMM-EM", site.prior(1), "em"), Curve("GMM-MAP", site.prior(1), "map")]
    curves = [replace(curve, prior=site.prior(count)) for curve in base for count in size.components]
    results["nmse_components"] = run(site.test, curves=curves, snr_db=COMPONENT_SNR_DB, pilots=size.n_pilots)
    return results


def _selection_note(result: SweepResult) -> str:
    exact = sorted(set(result.where(selection="exact").column("label")))
    return (
        "the paper's selection, but the fast one for GMM-MAP and GMM-EP" if exact else "fast selection for all mixtures"
    )


def reproduce(
    folder: Path, size: Size, client: Any = None, progress: bool = True, overwrite: bool = False
) -> tuple[list[str], list[Verdict]]:
    """Write the figures, their data and the verdicts. Returns notes on what was run, and the verdicts."""
    sizes = f"N={size.n_antennas}"
    figures = {
        "nmse_snr_1": ("snr_db", "nmse_db", f"One cluster, {sizes}, P={size.n_pilots}"),
        "nmse_snr_3": ("snr_db", "nmse_db", f"Three clusters, {sizes}, P={size.n_pilots}"),
        "iterations": ("snr_db", "n_iter", f"One cluster, {sizes}, P={size.n_pilots}"),
        "nmse_pilots": ("n_pilots", "nmse_db", f"One cluster, {sizes}, SNR {PILOT_SNR_DB} dB"),
        "nmse_components": ("n_components", "nmse_db", f"One cluster, {sizes}, P={size.n_pilots}"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for file in ("claims.md", *(f"{name}.{suffix}" for name in figures for suffix in ("csv", "png", "pdf"))):
        check_target(folder / file, overwrite)
    results = run_sweeps(size, folder / "cache", client, progress)
    order = list(dict.fromkeys(results["nmse_snr_1"].column("label")))
    notes = [
        f"{size.n_train:,} training and {size.n_test:,} test channels; at most {size.max_iter} fitting iterations.",
        f"genie-BLMMSE uses the first {size.n_genie_blmmse} test channels and P ≤ {size.max_genie_blmmse_pilots}; "
        f"global-BLMMSE uses P ≤ {size.max_global_blmmse_pilots}.",
    ]
    for name, (x, y, title) in figures.items():
        result = results[name]
        result.to_csv(folder / f"{name}.csv")
        heading = f"{title}, {size.n_test:,} channels\n{_selection_note(result)}"
        for suffix in ("png", "pdf"):
            save_figure(draw_curves(list(result), x, y, heading, order).flat[0].figure, folder / f"{name}.{suffix}")
        notes.append(f"{name}: {_selection_note(result)}.")
    verdicts = judge(results)
    rows = [f"| {v.claim} | {v.test} | {'yes' if v.holds else '**no**'} | {v.figures} |" for v in verdicts]
    table = ["| claim | test | holds | measured |", "|---|---|---|---|", *rows]
    with replacing(folder / "claims.md") as temporary:
        temporary.write_text(
            "\n".join(["# The paper's claims", "", *(f"- {note}" for note in notes), "", *table, ""]), encoding="utf-8"
        )
    return notes, verdicts
