"""The cost command."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from fastem.cli import inputs, outputs
from fastem.cli import options as shared
from fastem.cli.options import COUNT, FILE
from fastem.common.choices import METHODS, PATHS, STRUCTURES


def _check(options: dict[str, Any]) -> int:
    from tqdm import tqdm

    from fastem.audit import counts, scaling

    comparisons = list(tqdm(counts.compare_all(), "counting", disable=options["quiet"] or None, leave=False))
    exponents, savings = (
        list(tqdm(scaling.exponents(), "sweeping", disable=options["quiet"] or None, leave=False)),
        list(scaling.fft_savings()),
    )
    lines = [f"{'Our counts':<82}{'stated':>12}{'found':>12}"]
    lines += [f"{'ok' if c.holds else 'WRONG':<6}{c.name:<76}{c.stated:>12,.0f}{c.found:>12,.0f}" for c in comparisons]
    lines += ["", "The paper claims O(KN²) or O(KN) parameters, and O(max(L,K) P N²) work. Exponents:"]
    lines.append(f"{'':<32}{'paper':>6}{'count':>7}{'bytes':>7}{'time':>7}")
    for e in exponents:
        figures = "".join(f"{'':>7}" if value is None else f"{value:>z7.2f}" for value in (e.counted, e.memory, e.time))
        lines.append(
            f"{f'{e.subject}, in {e.size}':<32}{e.claimed:>6}{figures}  {'holds' if e.holds else 'DOES NOT HOLD'}"
        )
    lines += ["", "The paper claims drastically fewer FLOPs by FFT. Dense over FFT for the M-step, where 2 would hold:"]
    lines += [
        f"{f'{structure}, N={n}':<32}{ratio:>6.1f}  {'holds' if ratio >= 2 else 'DOES NOT HOLD'}"
        for structure, n, ratio in savings
    ]
    sound = all(c.holds for c in comparisons)
    facts = {
        "counts_hold": sound,
        "counts": [asdict(c) for c in comparisons],
        "exponents": [asdict(e) | {"holds": e.holds} for e in exponents],
        "fft_savings": [
            {"structure": s, "n_antennas": n, "ratio": ratio, "holds": ratio >= 2} for s, n, ratio in savings
        ],
    }
    outputs.report(options, facts, "\n".join([*lines, "", "Our counts hold." if sound else "Our counts are WRONG."]))
    return int(not sound)


@click.command()
@click.option("--check", is_flag=True, help="Check our counts, and test the paper's complexity claims.")
@click.option("--prior", type=FILE, help="Measure an estimator with this prior, in place of the sizes below.")
@click.option("--snr-db", default=0.0, help="With --prior.")
@click.option("--antennas", "-n", type=COUNT, default=64, help="N.")
@click.option("--pilots", "-p", type=COUNT, default=16, help="P.")
@click.option("--components", "-k", type=COUNT, default=64, help="K.")
@click.option("--iterations", "-l", type=COUNT, default=10, help="L.")
@click.option("--candidates", type=COUNT, help="Components that the fast selection scores exactly.  [default: all]")
@click.option("--rank", type=COUNT, help="Eigenvalues above the noise, or factors.  [default: N]")
@click.option("--structure", type=click.Choice(STRUCTURES), default="full", help="Of the prior.")
@click.option("--method", "-m", type=click.Choice(METHODS), default="map", help="Of the estimator.")
@shared.selection
@click.option("--path", type=click.Choice(PATHS), default="auto", help="Of the filters.")
@click.option("--dtype", type=click.Choice(["complex64", "complex128"]), default="complex64", help="Of the arithmetic.")
@shared.qam
@shared.symbols
@shared.rounds
@shared.users
@shared.taps
@shared.bits
@shared.memory_limit
@shared.array_shape
@outputs.output
def cost(check: bool, prior: Path | None, **options: Any) -> int:
    """Print FLOPs and bytes by stage.

    With --check the exit status says whether our own counts hold, whatever the paper's verdicts.

    \b
    Examples:
      fastem cost --method em --selection exact
      fastem cost -n 1024 --structure toeplitz
      fastem cost --prior prior.npz --snr-db 10
      fastem cost --prior prior.npz --users 4 --qam 16
      fastem cost --check
    """
    if check:
        return _check(options)
    import fastem

    choices = inputs.take(options, "method", "selection", "path", "dtype")
    result: Any
    if options["bits_per_symbol"] and not prior:
        raise click.UsageError("--qam needs --prior")
    if prior:
        loaded = fastem.load_prior(prior)
        receiver = inputs.make_receiver(inputs.with_taps_of(loaded, options), loaded.power)
        if options["bits_per_symbol"]:
            uplink = fastem.Uplink(loaded, receiver, **inputs.take(options, "bits_per_symbol", "rounds", "dtype"))
            result = uplink.cost(inputs.n_symbols(options, receiver))
        else:
            result = fastem.Estimator(loaded, receiver, **choices, memory_limit=options["memory_limit"]).cost()
    else:
        sizes = {
            "n_antennas": options["antennas"],
            "n_pilots": options["pilots"],
            "n_components": options["components"],
        }
        work = {"n_iter": options["iterations"], "n_candidates": options["candidates"], "n_bits": options["bits"]}
        work |= {"n_users": options["users"] or 1, "n_taps": options["taps"] or 1}
        result = fastem.predict_cost(
            **sizes, **choices, **work, **inputs.take(options, "structure", "rank", "array_shape")
        )
    outputs.report(options, asdict(result), str(result))
    return 0
