"""The VAE in PyTorch, for training. `fastem_kernels.selection.encoder` is its twin for inference."""

import math
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from fastem.priors.vae import n_bins
from fastem_kernels.selection.encoder import FEATURE_SCALE, LOG_CEILING, SIGNALS, SPECTRUM_FLOOR, TAPS

Tensor = Any
INPUTS, HIDDEN, LATENT = 8, 32, 8
# Inputs, outputs, dilation, rectified. The encoder's last layer has as many outputs again, for the variances.
ENCODER = ((INPUTS, HIDDEN, 1, 1), (HIDDEN, HIDDEN, 2, 1), (HIDDEN, HIDDEN, 4, 1), (HIDDEN, LATENT, 1, 0))
DECODER = ((LATENT, HIDDEN, 1, 1), (HIDDEN, HIDDEN, 2, 1), (HIDDEN, 8, 1, 0))
LAYERS = ENCODER + DECODER
DISCOUNT = 0.9  # the share of log p(z | latent) that is taken out of the reconstruction term
KL_WEIGHT = 0.02  # the discount already guards against fitting the noise


def gaussian_loss(spectrum: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """−log CN(x; 0, Qᴴ diag(spectrum) Q) up to a constant, and its gradient qᴴ(C⁻¹ − C⁻¹x xᴴC⁻¹)q.

    With a = C⁻¹e₀, the Gohberg–Semencul formula gives qᴴC⁻¹q from two FFTs. That is several
    times faster than differentiating a Cholesky factorisation.
    """
    n, size = x.shape[1], spectrum.shape[1]
    index = torch.arange(n)
    lower = torch.linalg.cholesky(torch.fft.ifft(spectrum)[:, (index[:, None] - index) % size])
    first = torch.zeros_like(x)
    first[:, 0] = 1
    whitened, a = torch.cholesky_solve(torch.stack([x, first], dim=2), lower).unbind(2)
    value = 2 * lower.diagonal(dim1=1, dim2=2).real.log().sum(1) + (x.conj() * whitened).real.sum(1)
    forms = (torch.fft.fft(a * (n - 2 * index), size) * torch.fft.fft(a, size).conj()).real / a[:, :1].real
    return value, (forms - torch.fft.fft(whitened, size).abs() ** 2) / size


class Network:
    """Its weights come from the given generator, so PyTorch's global one stays untouched."""

    def __init__(self, n: int, generator: Any) -> None:
        self.n, self.size, self.generator = n, n_bins(n), generator
        self.weights, self.biases = [], []
        for i, (inputs, outputs, _, rectified) in enumerate(LAYERS):
            outputs *= 2 if i == len(ENCODER) - 1 else 1
            deviation = math.sqrt((2 if rectified else 0.3) / (inputs * TAPS))
            self.weights.append(deviation * torch.randn(outputs, inputs, TAPS, generator=generator))
            self.biases.append(torch.zeros(outputs))
        self.biases[len(ENCODER) - 1][LATENT:] = -2
        frequency = 2 * torch.fft.fftfreq(self.size).abs()
        self.positions = torch.stack([frequency ** (2**i) for i in range(INPUTS - SIGNALS)])
        self.parameters = [p.requires_grad_() for p in (*self.weights, *self.biases, self.positions)]

    def _apply(self, x: Tensor, first: int, last: int) -> Tensor:
        for i in range(first, last):
            _, _, dilation, rectified = LAYERS[i]
            reach = TAPS // 2 * dilation
            x = functional.conv1d(
                torch.cat([x[..., -reach:], x, x[..., :reach]], dim=2),
                self.weights[i],
                self.biases[i],
                dilation=dilation,
            )
            x = functional.relu(x) if rectified else x
        return x

    def encode(self, z: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the log-variance of the latent, from statistics (T, N) and their noise (T, 1)."""
        power = torch.fft.fft(z, self.size).abs() ** 2 / self.n
        signals = FEATURE_SCALE * torch.stack([power + spread, spread.expand_as(power)], dim=1).log()
        latent = self._apply(torch.cat([signals, self.positions.expand(len(z), -1, -1)], dim=1), 0, len(ENCODER))
        return latent[:, :LATENT], latent[:, LATENT:].clamp(max=4)

    def decode(self, latent: Tensor) -> Tensor:
        """The spectrum, (T, bins)."""
        return self._apply(latent, len(ENCODER), len(LAYERS))[:, 0].clamp(max=LOG_CEILING).exp() + SPECTRUM_FLOOR

    def backward(self, h: Tensor, z: Tensor, spread: Tensor) -> float:
        """Accumulate the gradient of the loss, and return the loss for each antenna.

        The reconstruction term is close to −log p(h | z, latent), not −log p(h | latent): the solver sees
        the observation again, and a spectrum that had already fitted it would count it twice.
        """
        mean, log_variance = self.encode(z, spread)
        spectrum = self.decode(mean + (log_variance / 2).exp() * torch.randn(mean.shape, generator=self.generator))
        divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum((1, 2)) / 2
        with torch.no_grad():
            clean, clean_slope = gaussian_loss(spectrum, h)
            noisy, noisy_slope = gaussian_loss(spectrum + spread, z)
        ((spectrum * (clean_slope - DISCOUNT * noisy_slope)).sum(1) + KL_WEIGHT * divergence).mean().backward()
        return float((clean - DISCOUNT * noisy + KL_WEIGHT * divergence.detach()).mean()) / self.n

    def arrays(self) -> dict[str, Any]:
        """The weights as the kernel reads them."""
        parts = []
        for (_, outputs, _, _), weight, bias in zip(LAYERS, self.weights, self.biases, strict=True):
            parts += [weight.detach().numpy()[:outputs].T.ravel(), bias.detach().numpy()[:outputs]]
        return {
            "layers": np.array(LAYERS),
            "weights": np.concatenate(parts),
            "positions": self.positions.detach().numpy().copy(),
        }
