"""The Matérn covariance: the one definition of its correlation, of that correlation's derivative, and of its taper.

At smoothness ν, two points a distance d apart have the correlation

    R(h) = 2^(1−ν) / Γ(ν) × h^ν K_ν(h),    h = √(2ν) d / range,

where K_ν is the modified Bessel function of the second kind. For ν = 1/2, 3/2 and 5/2 this is

    R(h) = P(h) exp(−h),    P(h) = 1 + a h + b h²,
    ∂R / ∂log range = −h R′(h) = h (P(h) − a − 2 b h) exp(−h).

For ν = 1 it is R(h) = h K₁(h), and ∂R / ∂log range = h² K₀(h).

Other modules pass a `Smoothness` along without reading it, so a new smoothness changes no solver. It needs an entry in
`FAMILIES`, its name in the config and, if R is of neither form above, a case in the functions at the end here.
numba's cache of the kernels that use these does not notice an edit to them: delete the `__pycache__` folders.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hedonic_cli.engines.bessel import scaled_bessels
from hedonic_cli.engines.compiled import OPTIONS, Deferred, decay, inlined, with_callees_built


class Smoothness(NamedTuple):
    """What the correlation needs to know of ν. Kernels take it, so it holds only numbers."""

    linear: float  # a
    quadratic: float  # b


class SmoothnessOne(NamedTuple):
    """ν = 1. It is a type of its own, so that kernels for the other smoothnesses are compiled without its branch."""

    nu: float = 1.0


@dataclass(frozen=True)
class Taper:
    """Wendland's function (1 − u)^power × polynomial(u), at u = distance / taper range; zero from u = 1 on."""

    power: int
    polynomial: tuple[float, ...]  # coefficients, highest power first

    def at(self, u: np.ndarray) -> np.ndarray:
        """Its values for 0 ≤ u ≤ 1."""
        return (1 - u) ** self.power * np.polyval(self.polynomial, u)


@dataclass(frozen=True)
class Family:
    """The Matérn covariances of one smoothness."""

    nu: float
    smoothness: Smoothness | SmoothnessOne
    taper: Taper  # it must be smoother than the covariance that it multiplies


FAMILIES = {
    "exponential": Family(
        nu=0.5,
        smoothness=Smoothness(linear=0.0, quadratic=0.0),
        taper=Taper(power=4, polynomial=(4, 1)),
    ),
    "matern1": Family(
        nu=1.0,
        smoothness=SmoothnessOne(),
        taper=Taper(power=4, polynomial=(4, 1)),
    ),
    "matern32": Family(
        nu=1.5,
        smoothness=Smoothness(linear=1.0, quadratic=0.0),
        taper=Taper(power=6, polynomial=(35 / 3, 6, 1)),
    ),
    "matern52": Family(
        nu=2.5,
        smoothness=Smoothness(linear=1.0, quadratic=1 / 3),
        taper=Taper(power=8, polynomial=(32, 25, 8, 1)),
    ),
}


class Covariance(NamedTuple):
    """The covariances of p processes of one smoothness, as kernels take them."""

    rates: np.ndarray  # (p,) √(2ν) / range, so that h = rate × distance
    variances: np.ndarray  # (p,)
    smoothness: Smoothness | SmoothnessOne

    @classmethod
    def of(cls, family: str, ranges: np.ndarray, variances: np.ndarray) -> "Covariance":
        """From a key of `FAMILIES`, and each process's range and variance."""
        chosen = FAMILIES[family]
        return cls(rates=(2 * chosen.nu) ** 0.5 / ranges, variances=variances, smoothness=chosen.smoothness)


def _closed_form(smoothness: Any, h: float, scale: float) -> tuple[float, float]:
    exponential = scale * decay(h)
    polynomial = 1 + h * (smoothness.linear + smoothness.quadratic * h)
    derivative = exponential * h * (polynomial - smoothness.linear - 2 * smoothness.quadratic * h)
    return exponential * polynomial, derivative


def _bessel_form(smoothness: Any, h: float, scale: float) -> tuple[float, float]:
    value, derivative = scaled_bessels(h)
    return scale * value, scale * derivative


def _by_smoothness(numba: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """In a kernel the form is chosen as it is compiled."""

    @numba.extending.overload(function, strict=False, jit_options=OPTIONS | {"forceinline": True})
    def choose(smoothness: Any, h: Any, scale: Any) -> Any:
        return with_callees_built(_bessel_form if smoothness.instance_class is SmoothnessOne else _closed_form)

    return function


@partial(Deferred, build=_by_smoothness)
def correlation_and_derivative(smoothness: Any, h: float, scale: float) -> tuple[float, float]:
    """scale × R(h) and scale × ∂R/∂log range, for kernels."""
    form = _bessel_form if isinstance(smoothness, SmoothnessOne) else _closed_form
    return form(smoothness, h, scale)


@inlined
def correlation(smoothness: Any, h: float, scale: float) -> float:
    """scale × R(h), for kernels. The compiler drops the derivative."""
    return correlation_and_derivative(smoothness, h, scale)[0]


def correlations(smoothness: Smoothness | SmoothnessOne, h: np.ndarray) -> np.ndarray:
    """R(h) of an array, with nothing to compile."""
    if isinstance(smoothness, SmoothnessOne):
        return np.multiply(h, special.k1(h), out=np.ones(h.shape), where=h > 0)
    values = np.negative(h)
    np.exp(values, out=values)
    if smoothness.linear:
        values *= 1 + h * (smoothness.linear + smoothness.quadratic * h)
    return values


def range_derivatives(smoothness: Smoothness | SmoothnessOne, h: np.ndarray, values: np.ndarray) -> np.ndarray:
    """∂R/∂log range of an array, given its `correlations`."""
    if isinstance(smoothness, SmoothnessOne):
        return np.multiply(h**2, special.k0(h), out=np.zeros(h.shape), where=h > 0)
    if not smoothness.linear:
        return h * values
    return h * (values - (smoothness.linear + 2 * smoothness.quadratic * h) * np.exp(-h))
