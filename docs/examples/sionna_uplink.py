"""fastem inside a Sionna link: 5G NR's PUSCH from moving users, UMi channels, one-bit ADCs and an LDPC decoder.

pip install sionna-no-rt
python sionna_uplink.py --output bler.png
"""

from pathlib import Path

import click
import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, nr, ofdm
from sionna.phy.channel import tr38901
from tqdm import tqdm

import fastem

USERS, BLOCKS, FFT_SIZE, PREFIX, SYMBOLS = 4, 10, 128, 9, 14
TAPS, EARLY = 8, 2  # of which so many come before the first path
CARRIER, SPACING, SPEED = 3.5e9, 30e3, 120 / 3.6
MCS = {4: 13, 6: 19}  # by the bits of a symbol: code rates of 0.48 and 0.50
GUARD = (FFT_SIZE - 12 * BLOCKS) // 2
BATCH = 5
USED = np.arange(-6 * BLOCKS, 6 * BLOCKS)
NAMES = ("LMMSE", "LMMSE, true channels", "fastem, white prior", "fastem", "fastem, true channels")


def draw_taps(antennas: int, n_times: int) -> torch.Tensor:
    """Channels of unit power, one OFDM symbol apart: (batch, times, users, taps, antennas)."""
    user, station = (tr38901.AntennaArray(1, n, "single", "V", "omni", CARRIER) for n in (1, antennas))
    umi = tr38901.UMi(CARRIER, "low", user, station, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    speeds = {"min_ut_velocity": SPEED, "max_ut_velocity": SPEED}
    umi.set_topology(*channel.gen_single_sector_topology(BATCH, USERS, "umi", indoor_probability=0.0, **speeds))
    paths = umi(n_times, FFT_SIZE * SPACING / (FFT_SIZE + PREFIX))
    h = channel.cir_to_time_channel(FFT_SIZE * SPACING, *paths, -EARLY, TAPS - EARLY - 1, normalize=True)
    return h[:, 0, :, :, 0].permute(0, 3, 2, 4, 1)


def pusch(port: int, bits: int) -> nr.PUSCHConfig:
    """One user's configuration."""
    own = nr.PUSCHConfig(n_rnti=1 + port)
    own.carrier.subcarrier_spacing, own.carrier.n_size_grid = int(SPACING / 1e3), BLOCKS
    own.dmrs.dmrs_port_set, own.dmrs.additional_position, own.tb.mcs_index = [port], 1, MCS[bits]
    return own


class Wiener:
    """The LMMSE estimator of all users from the whole DMRS. It knows the delay profile and the speed."""

    def __init__(self, grid: fastem.ResourceGrid, profile: np.ndarray) -> None:
        steering = np.exp(-2j * np.pi * np.outer(USED, np.arange(TAPS) - EARLY) / FFT_SIZE)
        over_time = ofdm.tdl_time_cov_mat("A", SPEED, CARRIER, (1 + PREFIX / FFT_SIZE) / SPACING, SYMBOLS)
        covariance = np.kron(over_time.numpy(), steering * profile @ steering.conj().T)
        pilots = grid.pilots[:, USED].reshape(-1, USERS).T
        self.known, self.power = pilots.any(axis=0), profile.sum()
        self.cross = covariance[:, self.known] * pilots[:, None, self.known].conj()  # E[h yᴴ], for each user
        self.signal = np.sum(pilots[:, self.known, None] * self.cross[:, self.known], axis=0)

    def __call__(self, y: torch.Tensor, noise: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Estimates and their error variance, in the shapes of Sionna's own estimators."""
        filters = self.cross @ np.linalg.inv(self.signal + float(noise) * np.eye(len(self.signal)))
        h = y.flatten(-2)[..., self.known] @ torch.from_numpy(filters).cfloat().flatten(0, 1).T
        err_var = torch.from_numpy(self.power - np.sum(filters * self.cross.conj(), axis=2).real).float()
        h = h.unflatten(-1, (USERS, 1, SYMBOLS, -1))
        return h, err_var.reshape(h.shape[3:]).expand(h.shape)


class Link:
    """The transmitter, the channel, the linear equaliser and the decoder are Sionna's."""

    def __init__(self, prior: fastem.WidebandPrior, bits: int) -> None:
        self.bits, self.antennas, users = bits, prior.n_antennas, [pusch(port, bits) for port in range(USERS)]
        self.transmitter = nr.PUSCHTransmitter(users)
        self.decoder = nr.TBDecoder(self.transmitter._tb_encoder)

        # Sionna's modulator gives all symbols the same prefix.
        slot = fastem.nr_grid(BLOCKS, FFT_SIZE, range(USERS), bits, cell_id=users[0].carrier.n_cell_id)
        self.grid = fastem.ResourceGrid(slot.pilots, slot.bits_per_symbol, PREFIX)
        estimators = (Wiener(self.grid, prior.delay_profile), "perfect")
        self.linear = [nr.PUSCHReceiver(self.transmitter, estimator) for estimator in estimators]
        self.receivers = [fastem.SlotReceiver(self.grid, p) for p in (fastem.white_prior(self.antennas, TAPS), prior)]
        front = fastem.Receiver(fastem.orthogonal_pilots(FFT_SIZE, USERS, TAPS), 1.0, n_taps=TAPS)
        self.detector = fastem.Detector(front, self.antennas, bits, used=USED)

    def transmit(self, noise_var: float) -> tuple[torch.Tensor, torch.Tensor, np.ndarray]:
        """The bits, the taps in the middle of each symbol, and the signs (batch, samples, antennas)."""
        x, bits = self.transmitter(BATCH)
        x = ofdm.OFDMModulator(PREFIX)(torch.nn.functional.pad(x, (GUARD, GUARD)))
        edges = draw_taps(self.antennas, SYMBOLS + 2)
        times = torch.arange(x.shape[-1] + TAPS - 1) / (FFT_SIZE + PREFIX)
        h = edges[:, times.long()] + edges.diff(dim=1)[:, times.long()] * times.frac()[:, None, None, None]
        y = channel.ApplyTimeChannel(x.shape[-1], TAPS)(x, h.permute(0, 4, 2, 1, 3)[:, None, :, :, None], noise_var)
        middles = h[:, PREFIX + FFT_SIZE // 2 :: FFT_SIZE + PREFIX]
        return bits, middles, fastem.Quantizer.one_bit()(y[:, 0, :, : x.shape[-1]].mT)

    def linear_bits(self, r: np.ndarray, h: torch.Tensor, noise_var: float) -> list[torch.Tensor]:
        """By Bussgang's theorem, the scaled signs are the signal plus more noise."""
        power = np.pi / 2 * (USERS * 12 * BLOCKS / FFT_SIZE + noise_var)
        y = ofdm.OFDMDemodulator(FFT_SIZE, -EARLY, PREFIX)(torch.from_numpy(r * float(power) ** 0.5).mT[:, None])
        true = fastem.to_subcarriers(h, FFT_SIZE, used=USED, n_early=EARLY)
        true = torch.from_numpy(true).permute(0, 4, 2, 1, 3)[:, None, :, :, None]
        noise = noise_var + power * (1 - 2 / np.pi)
        return [receiver(y[..., GUARD:-GUARD], noise, true) for receiver in self.linear]

    def block_errors(self, noise_var: float) -> list[float]:
        """The share of lost transport blocks in one batch, for each of NAMES."""
        bits, h, r = self.transmit(noise_var)
        llrs = [np.stack(receiver(r), axis=1) for receiver in self.receivers]

        data = self.grid.bits_per_symbol.any(axis=(1, 2))
        symbols = r.reshape(BATCH, SYMBOLS, 1, -1, self.antennas)[:, data, :, PREFIX:]
        true = self.detector(symbols, h[:, data], noise_var=noise_var)  # (batch, symbols, 1, subcarriers, users, bits)
        llrs.append(np.moveaxis(true, -2, 1).reshape(BATCH, USERS, -1))

        found = self.linear_bits(r, h, noise_var) + [self.decoder(torch.from_numpy(llr))[0] for llr in llrs]
        return [float((own != bits).any(dim=-1).float().mean()) for own in found]


@click.command()
@click.option("--output", type=click.Path(path_type=Path), default="bler.png", help="The plot.")
@click.option("--antennas", default=64)
@click.option("--training", default=100, help="Batches of 20 channels to learn from.")
@click.option("--batches", default=10, help="Of 20 transport blocks, at each SNR.")
@click.option("--snr-db", default="-10,-9,-8,-7,-6,-5,-3", help="Of one user at one antenna; 64-QAM gets 7 dB more.")
def main(output: Path, antennas: int, training: int, batches: int, snr_db: str) -> None:
    """Print and plot the block error rate."""
    config.seed = 0
    taps = torch.cat([draw_taps(antennas, 1).flatten(0, 2) for _ in tqdm(range(training), "training", disable=None)])
    prior = fastem.fit_wideband(taps, min(64, training), "toeplitz", max_iter=25)
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(f"PUSCH, UMi, {USERS} users at {3.6 * SPEED:.0f} km/h, {antennas} one-bit antennas")
    print("QAM", "SNR dB", *NAMES, sep="\t")
    for axes, bits in zip(figure.subplots(1, 2, sharey=True), MCS, strict=True):
        link, rates = Link(prior, bits), []
        snrs = [float(text) + 7 * (bits == 6) for text in snr_db.split(",")]
        for snr in snrs:
            rates.append(np.mean([link.block_errors(10 ** (-snr / 10)) for _ in range(batches)], axis=0))
            print(2**bits, f"{snr:g}", *(f"{rate:.3f}" for rate in rates[-1]), sep="\t", flush=True)
        axes.set(title=f"{2**bits}-QAM", xlabel="SNR (dB)", ylabel="block error rate", yscale="log", ylim=(4e-3, 1.2))
        axes.plot(snrs, np.where(rates, rates, np.nan), marker="o", label=NAMES)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(NAMES))
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main()
