"""A buoy's mooring in the sea state of a 25-year return period, where the wave period depends on the wave height.

The sea is the North Atlantic model of Vanem and Bitner-Gregersen (2012), for states of three hours. The buoy is a
synthetic STAND-IN: one damped mass, whose natural period costs ballast to lengthen.
"""

import jax
import jax.numpy as jnp

import jaxrbdo as rb

STATES_IN_25_YEARS = 25 * 365.25 * 8
DAMPING = 0.3


def wave_period(Hs: jax.Array) -> rb.Lognormal:
    """The zero-crossing period in s, given the significant wave height in m."""
    return rb.Lognormal.native(mu=0.1 + 1.489 * Hs**0.1901, sigma=0.04 + 0.1748 * jnp.exp(-0.2243 * Hs))


def heave(Hs: jax.Array, Tz: jax.Array, natural_period: jax.Array) -> jax.Array:
    ratio = natural_period / Tz
    return Hs / jnp.sqrt((1 - ratio**2) ** 2 + (2 * DAMPING * ratio) ** 2)


problem = rb.Problem(
    variables={
        "stroke": rb.Design(5, 40),
        "natural_period": rb.Design(14, 30),
        "Hs": rb.Weibull.native(shape=1.471, scale=2.776, lower=0.8888),
        "Tz": rb.Given(wave_period),
    },
    limit_states={"stroke": lambda stroke, Hs, Tz, natural_period: stroke - heave(Hs, Tz, natural_period)},
    objective=lambda stroke, natural_period: stroke + 0.04 * natural_period**2,
    target_reliability=1 - 1 / STATES_IN_25_YEARS,
)
