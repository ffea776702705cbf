"""A variational autoencoder as a prior. Inference needs only its arrays."""

from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.model.lags import Shape
from fastem.priors.base import Prior
from fastem.priors.covariance.base import root_rank
from fastem.priors.covariance.toeplitz import columns_table, toeplitz_table
from fastem.priors.path_loss import PathLoss
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import TILE
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.selection.encoder import HALO, SIGNALS, TAPS, Encoder
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.root import PivotedRoot, Root


def n_bins(n: int) -> int:
    """The frequencies of the spectrum for n antennas: a power of two, about 2n."""
    return layout.convolution_shape((1, n))[1]


class VaePrior(Prior):
    """Gives each observation its own Toeplitz Gaussian: the decoder's at the encoder's mean. Made by `fit_vae`."""

    kind = "vae"
    adapts = True

    def __init__(self, n_antennas: int, arrays: dict[str, Any]) -> None:
        self._shape, self.path_loss = (1, n_antennas), PathLoss.stored(arrays.get("log_gain"))
        self._stored = {
            name: checks.finite(name, arrays[name]) for name in ("power", "spreads", "layers", "weights", "positions")
        }
        layers, spreads, positions = (self._stored[name] for name in ("layers", "spreads", "positions"))
        inputs, outputs, dilations, _ = layers.T
        checks.positive("power", self._stored["power"])
        consistent = (
            layers.dtype.kind == "i"
            and positions.shape == (inputs[0] - SIGNALS, n_bins(n_antennas))
            and (inputs[1:] == outputs[:-1]).all()
            and ((outputs > 0) & (outputs % TILE == 0) & (dilations > 0) & (TAPS // 2 * dilations <= HALO)).all()
            and self._stored["weights"].shape == ((TAPS * inputs + 1) @ outputs,)
            and 0 < spreads[0] <= spreads[1]
        )
        if not consistent:
            raise ValueError("the network's arrays do not fit together; expected those of fit_vae")

    @property
    def power(self) -> float:
        """The mean power of the training channels."""
        return float(self._stored["power"])

    @property
    def n_parameters(self) -> int:
        """The real numbers in the network."""
        return int(self._stored["weights"].size + self._stored["positions"].size)

    def own_tables(self, real: DTypeLike, n_rows: int) -> tuple[Selection, Structure, Root]:
        n, size, layers = self.n_antennas, n_bins(self.n_antennas), self._stored["layers"]
        columns, activations = columns_table(None, n, n_rows), int(layers[:, :2].max()) * (size + 2 * HALO)
        encoder = Encoder(
            n_components=1,
            grid=layout.grid_table(self.array_shape, (1, size), real),
            order=layout.fft_order(np.arange(size, dtype=np.int64)[None]),
            n_layers=len(layers),
            layers=layout.flat(layers, np.int64),
            weights=layout.flat(self._stored["weights"], real),
            positions=layout.flat(self._stored["positions"], real),
            low_spread=self._stored["spreads"][0],
            high_spread=self._stored["spreads"][1],
            columns=columns,
            buffer=Scratch(2 * size),
            even=Scratch(activations),
            odd=Scratch(activations),
        )
        return (
            encoder,
            toeplitz_table(columns, n, real),
            PivotedRoot(n_antennas=n, max_rank=root_rank(n), toeplitz=columns),
        )

    def stored_arrays(self) -> dict[str, Any]:
        return self._stored | super().stored_arrays()

    @classmethod
    def from_arrays(cls, shape: Shape, arrays: dict[str, Array]) -> Self:
        return cls(shape[0] * shape[1], arrays)

    def __repr__(self) -> str:
        return f"<VaePrior: {self.n_parameters} parameters, {self.n_antennas} antennas>"
