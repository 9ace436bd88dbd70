"""The statistics of a ratio study, each with its 90% interval. r = value / price, and m is its median."""

import numpy as np
from scipy import special

from hedonic_cli.engines.equity import price_related_bias, value_proxy

Z = 1.645
RANGES = {
    "median": (0.9, 1.1),
    "mean": (0.9, 1.1),
    "weighted_mean": (0.9, 1.1),
    "cod": (5.0, 15.0),
    "prd": (0.98, 1.03),
    "prb": (-0.05, 0.05),
    "mki": (0.95, 1.05),
    "vei": (-10.0, 10.0),
}
Bounded = tuple[float, float, float]  # estimate, lower, upper
_UNKNOWN = (np.nan, np.nan, np.nan)


def statistics(value: np.ndarray, price: np.ndarray, resamples: int = 1000, seed: int = 0) -> dict[str, Bounded]:
    """All of them. Intervals with no formula come from a seeded bootstrap, and need five sales like the others."""
    order = np.lexsort([value, price])
    value, price, n = value[order], price[order], len(price)
    r, proxy = value / price, value_proxy(value, price)
    ranked, m, weighted = np.sort(r), float(np.median(r)), value.sum() / price.sum()
    prd, mki = _prd_and_mki(value, price, min(resamples, max(100, 10_000_000 // n)) if n >= 5 else 0, seed)
    if n < 5:
        points = {"median": m, "mean": r.mean(), "weighted_mean": weighted, "cod": 100 * np.abs(r - m).mean() / m}
        return (
            dict.fromkeys(RANGES, _UNKNOWN) | {k: (float(v), np.nan, np.nan) for k, v in points.items()} | {"prd": prd}
        )
    t, (prb, prb_error) = special.stdtrit(n - 1, 0.95), price_related_bias(value, price)
    rank = max(1, int(special.bdtrik(0.05, n, 0.5)) + 1)
    return {
        "median": (m, ranked[rank - 1], ranked[n - rank]),
        "mean": _around(r.mean(), t * r.std(ddof=1) / np.sqrt(n)),
        "weighted_mean": _around(weighted, t * (value - weighted * price).std(ddof=1) / np.sqrt(n) / price.mean()),
        "cod": _cod(ranked, m),
        "prd": prd,
        "prb": _around(prb, special.stdtrit(n - 2, 0.95) * prb_error),
        "mki": mki,
        "vei": _vei(r[np.argsort(proxy, kind="stable")], m),
    }


def _around(estimate: float, half: float) -> Bounded:
    return float(estimate), float(estimate - half), float(estimate + half)


def _cod(ranked: np.ndarray, m: float) -> Bounded:
    """Bonett and Seier's interval."""
    n, tau = len(ranked), np.abs(ranked - m).mean()
    if tau <= 1e-12 * m:
        return 0.0, 0.0, 0.0

    def log_bounds(w: float) -> np.ndarray:
        rank = max(1, int((n + 1 - w * np.sqrt(n)) / 2 + 0.5))
        return np.log(ranked[[rank - 1, n - rank]])

    delta, gamma = (ranked.mean() - m) / tau, ranked.var(ddof=1) / tau**2
    s1, s2 = np.diff(log_bounds(2))[0] / 4, np.sqrt((delta**2 + gamma - 1) / n)
    k = np.sqrt(max(s1**2 + s2**2 - 2 * delta * s1 / np.sqrt(n), 0)) / (s1 + s2)
    lower, upper = 100 * tau * n / (n - 1) * np.exp(k * Z * s2 * np.array([-1, 1]) - log_bounds(k * Z)[::-1])
    return float(100 * tau / m), float(lower), float(upper)


def _vei(by_worth: np.ndarray, m: float) -> Bounded:
    n = len(by_worth)
    if n < 20:
        return _UNKNOWN
    groups = 2 if n <= 50 else 4 if n <= 500 else 10
    ends = [by_worth[: (n - 1) // groups + 1], by_worth[(groups - 1) * (n - 1) // groups + 1 :]]
    variance = sum(np.median(end) ** 2 * np.pi / 2 * np.log(end).var(ddof=1) / len(end) for end in ends)
    return _around(100 * (np.median(ends[1]) - np.median(ends[0])) / m, 100 * Z * np.sqrt(variance) / m)


def _prd_and_mki(value: np.ndarray, price: np.ndarray, resamples: int, seed: int) -> tuple[Bounded, Bounded]:
    """The sales are in order of price. In MKI's Gini coefficients, tied prices share their middle rank."""
    tie, r, n = np.append(0, np.cumsum(np.diff(price) > 0)), value / price, len(price)

    def both(weights: np.ndarray) -> list[float]:
        mass = np.bincount(tie, weights)
        centred = weights * ((2 * np.cumsum(mass) - mass) / n - 1)[tie]
        level, gini = (weights @ value) / (weights @ price), centred @ price
        return [weights @ r / n / level, centred @ value / gini / level if gini > 1e-9 * price[0] else np.nan]

    rng, estimates = np.random.default_rng(seed), both(np.ones(n))
    draws = np.array([both(np.bincount(rng.integers(n, size=n), minlength=n).astype(float)) for _ in range(resamples)])
    found = []
    for estimate, column in zip(estimates, draws.reshape(-1, 2).T):
        lower, upper = np.nanquantile(column, [0.05, 0.95]) if np.isfinite(column).any() else (np.nan, np.nan)
        found.append((float(estimate), float(lower), float(upper)))
    return found[0], found[1]
