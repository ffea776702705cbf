"""fastem inside a Sionna link: UMi channels, OFDM, one-bit ADCs, an LMMSE equaliser and an LDPC decoder.

pip install sionna-no-rt
python sionna_uplink.py --output bler.png
"""

import math
from pathlib import Path

import click
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec import ldpc
from tqdm import tqdm

import fastem

USERS, SUBCARRIERS, TAPS, EARLY, CARRIER = 4, 128, 16, 2, 3.5e9
SYMBOLS, BITS, RATE = 4, 4, 0.5  # one symbol of pilots, then 16-QAM at this code rate
BATCH = 10
NAMES = ("Sionna's LS", "fastem", "true channels")


class Link:
    """All but the estimator is Sionna's."""

    def __init__(self, antennas: int) -> None:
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
        length = int(self.grid.num_data_symbols) * BITS
        self.encoder = ldpc.LDPC5GEncoder(int(RATE * length), length)
        self.decoder = ldpc.LDPC5GDecoder(self.encoder, hard_out=True)
        self.equaliser = ofdm.LMMSEEqualizer(self.grid, mimo.StreamManagement([[1] * USERS], 1))

    def taps(self) -> torch.Tensor:
        """New channels of unit power, (batch, users, taps, antennas)."""
        self.umi.set_topology(*channel.gen_single_sector_topology(BATCH, USERS, "umi", indoor_probability=0.0))
        paths = self.umi(1, self.grid.bandwidth)
        h = channel.cir_to_time_channel(self.grid.bandwidth, *paths, -EARLY, TAPS - EARLY - 1, normalize=True)
        return h[:, 0, :, :, 0, 0].permute(0, 2, 3, 1)

    def transmit(self, h: torch.Tensor, noise_var: float) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The bits, the pilots' time samples (P, users), and the unquantized signal (batch, antennas, time)."""
        bits = mapping.BinarySource()([BATCH, USERS, 1, self.encoder.k])
        symbols = ofdm.ResourceGridMapper(self.grid)(mapping.Mapper("qam", BITS)(self.encoder(bits)))
        x = ofdm.OFDMModulator(TAPS)(symbols)
        steady = h.permute(0, 3, 1, 2)[:, None, :, :, None, None].expand(-1, -1, -1, -1, -1, x.shape[-1] + TAPS - 1, -1)
        y = channel.ApplyTimeChannel(x.shape[-1], TAPS)(x, steady, noise_var)
        return bits, x[0, :, 0, TAPS : TAPS + SUBCARRIERS].T, y[:, 0]

    def on_grid(self, values: torch.Tensor) -> torch.Tensor:
        """From (batch, users, subcarriers, antennas) to the equaliser's axes."""
        return (
            torch.as_tensor(values)
            .permute(0, 3, 1, 2)[:, None, :, :, None, None]
            .expand(-1, -1, -1, -1, -1, SYMBOLS, -1)
        )

    def block_errors(self, prior: fastem.Prior, noise_var: float) -> list[float]:
        """The share of lost blocks in one batch, for each of NAMES."""
        h = self.taps()
        bits, pilots, y = self.transmit(h, noise_var)
        receiver = fastem.Receiver(pilots, noise_var, n_taps=TAPS)
        r = torch.from_numpy(receiver.quantizer(y))
        result = fastem.Estimator(prior, receiver).solve(r[..., TAPS : TAPS + SUBCARRIERS].mT)

        # By Bussgang's theorem the scaled signs are the signal plus more noise, which is what Sionna's blocks expect.
        power = USERS + noise_var
        signal = ofdm.OFDMDemodulator(SUBCARRIERS, -EARLY, TAPS)(r[:, None] * math.sqrt(math.pi / 2 * power))
        noise = torch.tensor(noise_var + (math.pi / 2 - 1) * power)
        ours, true = (
            self.on_grid(fastem.to_subcarriers(x, SUBCARRIERS, centred=True, n_early=EARLY)) for x in (result.h, h)
        )
        estimates = (
            ofdm.LSChannelEstimator(self.grid, "lin")(signal, noise),
            (ours, self.on_grid(fastem.subcarrier_err_var(result.err_var, SUBCARRIERS))),
            (true, torch.tensor(0.0)),
        )
        demapper = mapping.Demapper("app", "qam", BITS)
        decoded = (self.decoder(demapper(*self.equaliser(signal, *estimate, noise))) for estimate in estimates)
        return [float((found != bits).any(dim=-1).float().mean()) for found in decoded]


@click.command()
@click.option("--output", type=click.Path(path_type=Path), default="bler.png", help="The plot.")
@click.option("--antennas", default=64)
@click.option("--training", default=50, help="Batches of 40 channels to learn from.")
@click.option("--batches", default=5, help="Of 40 blocks, at each SNR.")
@click.option("--snr-db", default="-10,-8,-6,-4,-2,0,4,10", help="Of one user at one antenna.")
def main(output: Path, antennas: int, training: int, batches: int, snr_db: str) -> None:
    """Print and plot the block error rate."""
    config.seed = 0
    link, snrs = Link(antennas), [float(text) for text in snr_db.split(",")]
    taps = torch.cat([link.taps().flatten(0, 1) for _ in tqdm(range(training), "training channels", disable=None)])
    prior = fastem.fit_wideband(taps, min(64, 2 * training), "toeplitz", max_iter=25)
    print("SNR dB", *NAMES, sep="\t")
    rates = []
    for snr in snrs:
        rates.append(
            torch.tensor([link.block_errors(prior, 10 ** (-snr / 10)) for _ in range(batches)]).mean(dim=0).tolist()
        )
        print(f"{snr:g}", *(f"{rate:.3f}" for rate in rates[-1]), sep="\t")

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(
        xlabel="SNR (dB)", ylabel="block error rate", title=f"UMi, {USERS} users, {antennas} one-bit antennas"
    )
    axes.plot(snrs, rates, marker="o", label=NAMES)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main()
