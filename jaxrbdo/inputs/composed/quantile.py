"""The quantile of a distribution whose parameters differ from one sample to the next."""

import jax.numpy as jnp

from ...numerics.backend import Array
from ..marginals.distribution import Distribution
from ..marginals.quantiles import beta_offset, gamma_offset
from ..marginals.tabulated import Beta, Gamma, between


def at_score(distribution: Distribution, z: Array) -> Array:
    """The quantile at Phi(z), where z has the distribution's shape. NaN where a parameter is out of its range."""
    # Their tables cost as much as hundreds of quantiles, and would be made again for every sample.
    if type(distribution) in (Gamma, Beta):
        direct = _of_gamma if type(distribution) is Gamma else _of_beta
        return jnp.where(distribution._is_valid(), direct(z, **distribution.parameters), jnp.nan)
    family, native = distribution._lowered()
    return family._from_normal(z.ravel(), *native).reshape(z.shape)


def mean_of(distribution: Distribution) -> Array:
    family, native = distribution._lowered()
    return family._moments(*native)[0].reshape(distribution.shape)


def _std(mean: Array, given: dict[str, Array]) -> Array:
    return given["std"] if "std" in given else abs(mean) * given["cov"]


def _of_gamma(z: Array, lower: Array = 0.0, **given: Array) -> Array:
    if "shape" in given:
        shape = given["shape"]
        above = shape * given["scale"]
    else:
        above = given["mean"] - lower
        shape = (above / _std(given["mean"], given)) ** 2
    return lower + above * jnp.exp(gamma_offset(z, jnp.minimum(shape, 1e12)))


def _of_beta(z: Array, lower: Array, upper: Array, **given: Array) -> Array:
    if "a" in given:
        a = given["a"]
        b = given["b"]
    else:
        below = given["mean"] - lower
        above = upper - given["mean"]
        total = jnp.minimum(below * above / _std(given["mean"], given) ** 2 - 1, 1e12)
        a = total * below / (upper - lower)
        b = total * above / (upper - lower)
    return between(jnp.log(a / b) + beta_offset(z, a, b), lower, upper)
