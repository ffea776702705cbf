"""How "map" and "ep" compare with "em" far from the standard case: `python -m bench.robustness`."""

import itertools

import numpy as np

import fastem
from tests import support

# N, K, clusters, angle spread, structure
SITES = [
    (64, 32, 1, 2, "toeplitz"),
    (64, 32, 3, 2, "toeplitz"),
    (16, 1, 3, 2, "full"),
    (8, 8, 1, 5, "full"),
    (33, 16, 2, 1, "full"),
]
SITES += [(1, 1, 1, 1, "full"), (64, 32, 1, 0.1, "full"), (32, 16, 1, 2, "toeplitz"), (32, 16, 1, 2, "circulant")]
PILOTS = {f"{p} spiral": fastem.spiral_pilots(p) for p in (1, 2, 4, 16, 48)} | {
    f"{p} equal": np.ones(p) for p in (4, 16)
}
PILOTS["7 random"] = support.white(0, 7)
SNR_DB = (-20, -10, 0, 5, 10, 15, 20, 25, 30, 40, 60)


def main():
    losses = {"map": [], "ep": []}
    for site in SITES:
        h = fastem.simulate_scm(21_000, site[0], *site[2:4], seed=1).h
        prior, test = fastem.fit_gmm(h[1000:], site[1], site[4], max_iter=15), h[:1000]
        for (name, pilots), snr_db in itertools.product(PILOTS.items(), SNR_DB):
            receiver = fastem.Receiver(pilots, 10 ** (-snr_db / 10))
            r = receiver.observe(test, 1)
            nmse = {
                method: fastem.nmse_db(fastem.Estimator(prior, receiver, method)(r), test) for method in ("em", *losses)
            }
            for method, found in losses.items():
                found.append((nmse[method] - nmse["em"], site, name, snr_db))
    for method, found in losses.items():
        values = np.array([entry[0] for entry in found])
        print(
            f"{method}: {-values.mean():.2f} dB better than em on average; "
            f"over 0.3 dB worse in {np.sum(values > 0.3)} of {len(values)}"
        )
        for loss, *where in sorted(found, reverse=True)[: np.sum(values > 0.3)]:
            print(f"  {loss:.2f} dB", *where)


if __name__ == "__main__":
    main()
