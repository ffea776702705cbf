"""fastem inside a Sionna link: UMi channels, OFDM, one-bit ADCs, soft detection and an LDPC decoder.

pip install sionna-no-rt
python sionna_uplink.py --output bler.png
"""

from pathlib import Path

import click
import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, mapping, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec import ldpc
from tqdm import tqdm

import fastem

USERS, SUBCARRIERS, TAPS, EARLY, CARRIER = 4, 128, 16, 2, 3.5e9
SYMBOLS, RATE = 4, 0.5  # one symbol of pilots, then data at this code rate
BATCH = 10
NAMES = ("Bussgang estimate and equaliser", "fastem", "fastem, data-aided", "fastem, true channels")


class Link:
    """All but the estimator and the detector is Sionna's."""

    def __init__(self, antennas: int, bits: int) -> None:
        self.bits = bits
        self.grid = ofdm.ResourceGrid(
            SYMBOLS,
            SUBCARRIERS,
            120e3,
            USERS,
            cyclic_prefix_length=TAPS,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=[0],
        )
        user, station = (tr38901.AntennaArray(1, n, "single", "V", "omni", CARRIER) for n in (1, antennas))
        self.umi = tr38901.UMi(
            CARRIER, "low", user, station, "uplink", enable_pathloss=False, enable_shadow_fading=False
        )
        length = int(self.grid.num_data_symbols) * bits
        self.encoder = ldpc.LDPC5GEncoder(int(RATE * length), length)
        self.decoder = ldpc.LDPC5GDecoder(self.encoder, hard_out=True)

    def taps(self) -> torch.Tensor:
        """New channels of unit power, (batch, users, taps, antennas)."""
        self.umi.set_topology(*channel.gen_single_sector_topology(BATCH, USERS, "umi", indoor_probability=0.0))
        paths = self.umi(1, self.grid.bandwidth)
        h = channel.cir_to_time_channel(self.grid.bandwidth, *paths, -EARLY, TAPS - EARLY - 1, normalize=True)
        return h[:, 0, :, :, 0, 0].permute(0, 2, 3, 1)

    def transmit(self, h: torch.Tensor, noise_var: float) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The bits, the pilots' time samples (P, users), and the unquantized signal (batch, antennas, time)."""
        bits = mapping.BinarySource()([BATCH, USERS, 1, self.encoder.k])
        symbols = ofdm.ResourceGridMapper(self.grid)(mapping.Mapper("qam", self.bits)(self.encoder(bits)))
        x = ofdm.OFDMModulator(TAPS)(symbols)
        steady = h.permute(0, 3, 1, 2)[:, None, :, :, None, None].expand(-1, -1, -1, -1, -1, x.shape[-1] + TAPS - 1, -1)
        y = channel.ApplyTimeChannel(x.shape[-1], TAPS)(x, steady, noise_var)
        return bits, x[0, :, 0, TAPS : TAPS + SUBCARRIERS].T, y[:, 0]

    def block_errors(self, prior: fastem.Prior, noise_var: float) -> list[float]:
        """The share of lost blocks in one batch, for each of NAMES."""
        h = self.taps()
        bits, pilots, y = self.transmit(h, noise_var)
        receiver = fastem.Receiver(pilots, noise_var, n_taps=TAPS)
        symbols = receiver.quantizer(y)[..., : SYMBOLS * (TAPS + SUBCARRIERS)].reshape(*y.shape[:2], SYMBOLS, -1)
        r = symbols[..., TAPS:].transpose(0, 2, 3, 1)  # (batch, symbols, samples, antennas), without the prefix
        r_pilots, r = r[:, 0], r[:, 1:]

        # Tap 0 lies EARLY samples before the first path, and Sionna's channel delays its output by as many.
        linear, ours = (fastem.Detector(receiver, h.shape[-1], self.bits, m, centred=True) for m in ("blmmse", "ep"))
        bussgang = fastem.Estimator(prior.single_gaussian(), receiver, "blmmse").solve(r_pilots)
        found = fastem.Estimator(prior, receiver).solve(r_pilots)
        llrs = (
            linear(r, bussgang.h, bussgang.err_var),
            ours(r, found.h, found.err_var),
            fastem.Uplink(prior, receiver, self.bits, centred=True)(r_pilots, r),
            ours(r, h),
        )
        words = (torch.from_numpy(llr).permute(0, 3, 1, 2, 4).reshape(BATCH, USERS, 1, -1) for llr in llrs)
        return [float((self.decoder(word) != bits).any(dim=-1).float().mean()) for word in words]


@click.command()
@click.option("--output", type=click.Path(path_type=Path), default="bler.png", help="The plot.")
@click.option("--antennas", default=64)
@click.option("--training", default=50, help="Batches of 40 channels to learn from.")
@click.option("--batches", default=8, help="Of 40 blocks, at each SNR.")
@click.option("--snr-db", default="-10,-8,-6,-4,-2,0,2,4,8", help="Of one user at one antenna.")
def main(output: Path, antennas: int, training: int, batches: int, snr_db: str) -> None:
    """Print and plot the block error rate."""
    config.seed = 0
    links, snrs = [Link(antennas, bits) for bits in (4, 6)], [float(text) for text in snr_db.split(",")]
    taps = torch.cat([links[0].taps().flatten(0, 1) for _ in tqdm(range(training), "training channels", disable=None)])
    prior = fastem.fit_wideband(taps, min(64, 2 * training), "toeplitz", max_iter=25)
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(f"UMi, {USERS} users, {antennas} one-bit antennas, code rate {RATE}")
    print("QAM", "SNR dB", *NAMES, sep="\t")
    for axes, link in zip(figure.subplots(1, 2, sharey=True), links, strict=True):
        rates = []
        for snr in snrs:
            rates.append(np.mean([link.block_errors(prior, 10 ** (-snr / 10)) for _ in range(batches)], axis=0))
            print(2**link.bits, f"{snr:g}", *(f"{rate:.3f}" for rate in rates[-1]), sep="\t", flush=True)
        axes.set(
            title=f"{2**link.bits}-QAM", xlabel="SNR (dB)", ylabel="block error rate", yscale="log", ylim=(2e-3, 1.2)
        )
        axes.plot(snrs, np.where(rates, rates, np.nan), marker="o", label=NAMES)
        axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main()
