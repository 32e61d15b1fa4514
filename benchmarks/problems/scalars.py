"""Equations in one unknown, of which people solve one for each orbit, cell or option."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator


class Batch(NamedTuple):
    """`fun(x, *args)`, with a row of `args` for each equation, and a bracket for all."""

    fun: Callable[..., Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    bracket: tuple[float, float]


def kepler(anomaly: Any, mean: Any, eccentricity: Any) -> Array:
    return anomaly - eccentricity * jnp.sin(anomaly) - mean


def diode(v: Any, supply: Any, resistance: Any) -> Array:
    """The currents at a diode in series with a resistor."""
    return (v - supply) / resistance + 1e-14 * (jnp.exp(v / 0.02585) - 1)


def present_value(rate: Any, payout: Any) -> Array:
    """Of five yearly deposits of 1,000, and a payout a year after the last."""
    return payout * (1 + rate) ** -5 - 1000 * sum((1 + rate) ** -t for t in range(5))


def call_price(volatility: Any, strike: Any, years: Any) -> Array:
    """Black and Scholes's, for a spot of 100 and a rate of 3%."""
    spread, discounted = volatility * jnp.sqrt(years), strike * jnp.exp(-0.03 * years)
    d, cdf = jnp.log(100 / discounted) / spread + spread / 2, jax.scipy.special.ndtr
    return 100 * cdf(d) - discounted * cdf(d - spread)


def _mispricing(volatility: Any, strike: Any, years: Any, quote: Any) -> Array:
    return call_price(volatility, strike, years) - quote


def orbits(rng: Generator, size: int) -> Batch:
    mean = rng.uniform(0, 2 * np.pi, size)
    return Batch(kepler, mean, (mean, rng.uniform(0, 0.9, size)), (0, 2 * np.pi))


def diodes(rng: Generator, size: int) -> Batch:
    args = rng.uniform(1, 12, size), 10 ** rng.uniform(1, 5, size)
    return Batch(diode, np.zeros(size), args, (0, 12))


def rates(rng: Generator, size: int) -> Batch:
    payouts = rng.uniform(2000, 12_000, size)
    return Batch(present_value, np.full(size, 0.1), (payouts,), (-0.99, 10))


def volatilities(rng: Generator, size: int) -> Batch:
    strikes, years = rng.uniform(85, 120, size), rng.uniform(0.1, 2, size)
    quotes = np.asarray(call_price(rng.uniform(0.15, 0.8, size), strikes, years))
    return Batch(_mispricing, np.full(size, 0.2), (strikes, years, quotes), (0.01, 5))


BATCHES = {
    "Kepler's equation": orbits,
    "diodes": diodes,
    "rates of return": rates,
    "implied volatilities": volatilities,
}
