"""A checked batch of observations, and the arrays for its results."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.engine.calls.codes import LAYOUTS, from_codes, is_codes
from fastem.model.receiver import Receiver, packed_size, unpack_bits
from fastem_kernels.entry.status import BAD_OBSERVATION
from fastem_kernels.solver.gains import AUTO


@dataclass(frozen=True)
class Batch:
    """Observations (T, P, N), codes (T, P, N, 2) or packed bits (T, bytes), still in the caller's memory."""

    r: Array
    noise_var: Array
    gain: Array  # (T, users); AUTO where it is to be inferred
    shape: tuple[int, ...]  # the caller's leading shape
    receiver: Receiver
    positions: Array | None = None  # in the caller's batch, if this is a part of it

    def __len__(self) -> int:
        return len(self.r)

    def take(self, part: Array | slice) -> "Batch":
        """Some of the observations."""
        positions = np.arange(len(self)) if self.positions is None else self.positions
        return dataclasses.replace(
            self, r=self.r[part], noise_var=self.noise_var[part], gain=self.gain[part], positions=positions[part]
        )

    def levels(self, n: int, step: int = 1) -> Array:
        """Every so many observations, as complex numbers."""
        rows = self.r[::step]
        if rows.dtype == np.uint8:
            return unpack_bits(rows, self.receiver.n_pilots, n)
        return from_codes(rows, self.receiver.quantizer.levels) if is_codes(rows) else rows

    def addresses(self, n: int) -> dict[str, Any]:
        """Where the kernels find the observations, the noise variances and the gains, for n antennas."""
        packed = self.r.dtype == np.uint8
        return {
            "source": self.r.ctypes.data,
            "layout": LAYOUTS[self.r.dtype],
            "stride": self.r.strides[0],
            "pilot_bits": 2 * n if packed else 8 * self.r.strides[1],
            "antenna_bits": 2 if packed else 8 * self.r.strides[2],
            "noise_vars": self.noise_var.ctypes.data,
            "noise_stride": self.noise_var.strides[0],
            "gains": self.gain.ctypes.data,
            "gain_stride": self.gain.strides[0],
        }

    def fail(self, t: int, status: int, name: str = "r") -> NoReturn:
        """Explain a kernel's status for observation t."""
        index = [int(i) for i in np.unravel_index(t if self.positions is None else self.positions[t], self.shape)]
        if status != BAD_OBSERVATION:
            gain = "auto" if (self.gain[t] == AUTO).any() else self.gain[t].squeeze()
            raise FloatingPointError(
                f"the estimate of {name}{index or ''} or its err_var is not finite, with "
                f"noise_var={self.noise_var[t]:g} and gain={gain}; expected a scale that dtype can hold: rescale, or "
                "use complex128"
            )
        live = self.receiver.responses(self.r.shape[2]) != 0
        refuse_samples(self.r[t], self.receiver, name, index, abs(float(self.r[0, 0, live.argmax()].flat[0].real)))


def refuse_samples(r: Array, receiver: Receiver, name: str, index: list[int], scale: float | None = None) -> NoReturn:
    """Name the sample of r (..., N) that is farthest from an output of the quantizer. Signs have this scale."""
    if is_codes(r):
        count, live = len(receiver.quantizer.levels), receiver.responses(r.shape[-2]) != 0
        low, high = -(count // 2), (count - 1) // 2
        where = [int(i) for i in np.argwhere(((r < low) | (r > high)) & live[:, None])[0]]
        raise ValueError(f"{name}{[*index, *where]} is {r[tuple(where)]}; expected a code from {low} to {high}")
    quantizer, parts = receiver.quantizer, np.stack([r.real, r.imag], axis=-1).astype(float).reshape(-1, r.shape[-1], 2)
    live = receiver.responses(parts.shape[1]) != 0
    parts[:, ~live] = parts[:1, live.argmax(), None]
    if quantizer.is_sign:
        scale = abs(parts[0, 0, 0]) if scale is None else scale
        levels, expected = np.array([-scale, scale]), "±1 ± j at one scale"
    else:
        levels = quantizer.levels
        expected = f"the quantizer's {len(levels)} levels, {levels[0]:.6g} to {levels[-1]:.6g}, in both parts"
    if not np.isfinite(parts).all():
        distance, expected = ~np.isfinite(parts), "finite values, or a response of 0 for that antenna"
    else:
        expected += _remedy(np.unique(parts), levels, quantizer.is_sign)
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, parts)]
        distance = abs(parts - nearest) if levels.any() else parts == 0
    place = [int(i) for i in np.unravel_index(np.argmax(distance * live[:, None]) // 2, r.shape)]
    raise ValueError(f"{name}{[*index, *place]} is {r[tuple(place)]:.6g}; expected {expected}")


def _remedy(codes: Array, levels: Array, is_sign: bool) -> str:
    """How values that are no levels can become them."""
    if is_sign and len(codes) == 2 and codes.sum():
        return f". They are codes: load them with offset={-codes.mean():g} (--code-offset {-codes.mean():g})"
    if is_sign:
        return ". Keep only the signs, or describe an ADC of more bits with quantizer= (--bits, --step)"
    cells = np.round(codes / (unit := 2 * abs(codes).min() or 1.0) - 0.5)
    step, unknown = levels[1] - levels[0], ". Check quantizer= (--bits, --step)"
    if unit == 1 and (codes % 1 == 0.5).all():
        return f". If they are codes, load them with scale={step:.9g} (--scale {step:.9g})"
    if (codes % 1).any():
        fits = np.allclose((cells + 0.5) * unit, codes, rtol=1e-4) and abs(cells + 0.5).max() < len(levels) / 2
        return f". They have a step of {unit:.7g}: give it to quantizer= (--step {unit:.7g})" if fits else unknown
    unit = float(np.gcd.reduce(codes.astype(np.int64))) or 1.0  # converters may store codes in the high bits
    if (codes / unit % 2).all():  # odd numbers are twice the levels
        return f". If they are codes, load them with scale={step / unit / 2:.9g} (--scale {step / unit / 2:.9g})"
    if (count := np.ptp(codes) / unit + 1) > len(levels):
        return f". They span {count:g} codes: give their bits to quantizer= (--bits {int(count - 1).bit_length()})"
    offset, scale = unit * (0.5 if codes[0] < 0 else (1 - len(levels)) / 2), step / unit
    return (
        f". If they are codes, load them with offset={offset:.9g} (--code-offset {offset:.9g}) "
        f"and scale={scale:.9g} (--scale {scale:.9g})"
    )


def read_batch(
    r: ArrayLike, receiver: Receiver, n: int, noise_var: ArrayLike | None, gain: ArrayLike, name: str = "r"
) -> Batch:
    """Check shapes and types. The kernels check the values as they read them."""
    rows: Array
    values, shape = checks.as_array(name, r), (receiver.n_pilots, n)
    n_bytes = packed_size(*shape)
    if values.dtype == np.uint8 and receiver.quantizer.is_sign:
        if values.shape[-1:] != (n_bytes,):
            raise ValueError(
                f"{name} is uint8{values.shape}; expected packed bits (..., {n_bytes}) "
                f"or complex (..., {shape[0]}, {n})"
            )
        leading, rows = values.shape[:-1], values.reshape(-1, n_bytes)
        rows = rows if rows.strides[1] == 1 else rows.copy()
    elif is_codes(values) and values.shape[-3:] == (*shape, 2):
        leading, rows = values.shape[:-3], np.require(values, None, ["C", "A"]).reshape(-1, *shape, 2)
    else:
        if values.dtype.kind != "c":
            raise TypeError(
                f"{name} has the real or non-numeric dtype {values.dtype}; expected complex values, I + jQ, or int8 or "
                f"int16 codes (..., {shape[0]}, {n}, 2)"
            )
        if values.shape[-2:] != shape:
            hint = f"; it looks transposed: pass {name}.swapaxes(-1, -2)" if values.shape[-2:] == shape[::-1] else ""
            if values.shape[-2:] == (receiver.n_users, n) and receiver.n_users > 1:
                hint = f"; the pilots {receiver.pilots.shape} look transposed: expected (P, U)"
            raise ValueError(
                f"{name} has shape {values.shape}; expected (..., {shape[0]}, {n}): pilots, then antennas{hint}"
            )
        native = np.complex64 if values.itemsize == 8 else np.complex128
        leading, rows = values.shape[:-2], np.require(values, native, "A").reshape(-1, *shape)
    noise = checks.positives("noise_var", receiver.noise_var if noise_var is None else noise_var, leading)
    if isinstance(gain, str):
        if gain != "auto":
            raise ValueError(f"gain is {gain!r}; expected numbers > 0, or 'auto'")
        return Batch(
            rows,
            noise,
            np.broadcast_to(np.full(receiver.n_users, AUTO), (len(rows), receiver.n_users)),
            leading,
            receiver,
        )
    gains = checks.positives("gain", gain, leading + receiver.pilots.shape[1:]).reshape(-1, receiver.n_users)
    return Batch(rows, noise, np.ascontiguousarray(gains) if receiver.n_users > 1 else gains, leading, receiver)


def check_out(out: Any, batch: Batch, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Require a buffer that the estimates fit."""
    checks.instance("out", out, np.ndarray, "a NumPy array")
    if out.shape != batch.shape + shape or out.dtype != dtype:
        raise ValueError(f"out is {out.dtype}{out.shape}; expected {dtype}{batch.shape + shape}")
    if not out.flags.writeable:
        raise ValueError("out is read-only; expected a writable array")
    if np.may_share_memory(out, batch.r) and np.shares_memory(out, batch.r):
        raise ValueError("out overlaps r; expected memory of its own")


class Outputs(NamedTuple):
    """Where the kernels write: each array has a row for every observation, or none."""

    h: Array  # as reals
    err_var: Array
    gain: Array
    report: Array
    scores: Array

    def put(self, positions: Array, part: "Outputs") -> None:
        """Copy in the results of some observations."""
        for whole, rows in zip(self, part, strict=True):
            if rows.size:
                whole[positions] = rows
