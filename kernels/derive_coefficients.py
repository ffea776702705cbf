"""Derive the approximations in `fastem_kernels/numerics/coefficients.py`.

    python kernels/derive_coefficients.py > kernels/fastem_kernels/numerics/coefficients.py

Each is a near-minimax fit: linearised least squares in 60-digit arithmetic,
reweighted by the last denominator (Sanathanan-Koerner) and the last error (Lawson).
"""

from collections.abc import Callable
from typing import Any

import mpmath as mp

mp.mp.dps = 60
Number = Any  # mpmath has no types
CUT = 5.0  # λ is below 1.5e-6 from here on
COARSE_CUT = 4.25  # and below 5e-5 from here


def chebyshev_points(low: float, high: float, count: int = 120) -> list[Number]:
    """Sample an interval, densely near its ends."""
    return [low + (high - low) * (1 - mp.cos(mp.pi * (i + 0.5) / count)) / 2 for i in range(count)]


def fit(
    function: Callable[[Number], Number], points: list[Number], top: int, bottom: int, floor: float = 0.0
) -> tuple[list[Number], list[Number], Number]:
    """Return numerator, denominator (constant term 1) and the largest error, relative to |value| + floor."""
    values = [function(x) for x in points]
    scale = [(1 + abs(x)) ** bottom for x in points]
    lawson = [mp.mpf(1)] * len(points)
    best: tuple[list[Number], list[Number], Number] = ([], [], mp.inf)
    for step in range(20):
        weights = [mp.sqrt(w) / (s * (y + floor)) for w, s, y in zip(lawson, scale, values, strict=True)]
        rows = mp.matrix(
            [
                [w * x**i for i in range(top + 1)] + [-w * y * x**i for i in range(1, bottom + 1)]
                for x, y, w in zip(points, values, weights, strict=True)
            ]
        )
        target = mp.matrix([w * y for w, y in zip(weights, values, strict=True)])
        solution = list(mp.lu_solve(rows.T * rows, rows.T * target))
        numerator, denominator = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        scale = [mp.polyval(denominator[::-1], x) for x in points]
        errors = [
            abs(mp.polyval(numerator[::-1], x) / s - y) / (y + floor)
            for x, s, y in zip(points, scale, values, strict=True)
        ]
        if max(errors) < best[2]:
            best = numerator, denominator, max(errors)
        if step >= 3:
            lawson = [w * e / max(errors) + mp.mpf("1e-20") for w, e in zip(lawson, errors, strict=True)]
    return best


def mills_gap(t: Number) -> Number:
    """λ(−t) − t, which falls from √(2/π) to 1/t."""
    return mp.npdf(t) / mp.ncdf(-t) - t


def whole_line(cut: float = COARSE_CUT, degree: int = 5, zeros: int = 3) -> tuple[list[Number], list[Number], Number]:
    """λ(cut − u) ≈ u·uᶻ P(u)/Q(u) with monic P and Q, for all u ≥ 0. The error is absolute."""
    points = [6 * t / (1 - t) for t in chebyshev_points(0, 0.999)]
    values, scale = [mills_gap(u - cut) + u - cut for u in points], [(8 + u) ** degree for u in points]
    lawson, best = [mp.mpf(1)] * len(points), ([mp.inf], [mp.inf], mp.inf)
    for step in range(25):
        weights = [mp.sqrt(w) / s for w, s in zip(lawson, scale, strict=True)]
        cases = list(zip(points, values, weights, strict=True))
        rows = mp.matrix(
            [
                [w * u ** (i + 1) for i in range(zeros, degree)] + [-w * y * u**i for i in range(degree)]
                for u, y, w in cases
            ]
        )
        solution = list(mp.lu_solve(rows.T * rows, rows.T * mp.matrix([w * (y - u) * u**degree for u, y, w in cases])))
        top, bottom = [*solution[: degree - zeros], 1], [*solution[degree - zeros :], 1]
        scale = [mp.polyval(bottom[::-1], u) for u in points]
        errors = [
            abs(u ** (zeros + 1) * mp.polyval(top[::-1], u) / s - y)
            for u, s, y in zip(points, scale, values, strict=True)
        ]
        best = min(best, (top, bottom, max(errors)), key=lambda found: found[2])
        if step >= 5:
            lawson = [w * e / max(errors) + mp.mpf("1e-20") for w, e in zip(lawson, errors, strict=True)]
    return best


def emit(name: str, coefficients: list[Number], error: Number) -> None:
    """Print one constant."""
    print(f"\n# error {float(error):.1e}\n{name} = (")
    print(*(f"    {float(c)!r}," for c in coefficients), ")", sep="\n")


def main() -> None:
    """Print the module."""
    print('"""Written by kernels/derive_coefficients.py. Constant terms come first."""')
    print(f"\nCUT = {CUT}\nCOARSE_CUT = {COARSE_CUT}")
    half_line = [3 * u / (1 - u) for u in chebyshev_points(0, 1)]
    for side, function, points, top, bottom, floor in (
        ("LEFT", mills_gap, half_line, 3, 4, 0.0),
        ("RIGHT", lambda x: mp.npdf(x) / mp.ncdf(x), chebyshev_points(0, CUT), 5, 5, 1.0),
    ):
        numerator, denominator, error = fit(function, points, top, bottom, floor)
        emit(f"{side}_NUMERATOR", numerator, error)
        emit(f"{side}_DENOMINATOR", denominator, error)
    numerator, denominator, error = whole_line()
    emit("COARSE_NUMERATOR", numerator, error)
    emit("COARSE_DENOMINATOR", denominator, error)
    for precision, gap, power, logarithm in (("SINGLE", 4, 5, 3), ("DOUBLE", 9, 10, 7)):
        numerator, denominator, error = fit(mills_gap, half_line, gap, gap + 1)
        emit(f"GAP_NUMERATOR_{precision}", numerator, error)
        emit(f"GAP_DENOMINATOR_{precision}", denominator, error)
        numerator, _, error = fit(lambda x: 2**x, chebyshev_points(-0.5, 0.5), power, 0)
        emit(f"EXP2_{precision}", numerator, error)
        # log m = u·f(u²) with u = (m − 1)/(m + 1), for m between √½ and √2
        series = chebyshev_points(0, 0.0295)
        numerator, _, error = fit(lambda s: 2 * mp.atanh(mp.sqrt(s)) / mp.sqrt(s), series, logarithm, 0)
        emit(f"LOG_{precision}", numerator, error)


if __name__ == "__main__":
    main()
