import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import margin, standard
from scipy import stats

import jaxrbdo as rb


def seat_margin(t, s):
    t, s = t - 1.4, s - 245
    linear = jnp.array([22.04, 14.51, 56.56, 33.62]) @ t + jnp.array([0.1314, 0.03218, 0.3144, 0.1830]) @ s
    squares = 98.96 * (t[2] ** 2 - 0.02667) + 0.001715 * (s[0] ** 2 - 1601) + 0.002074 * (s[2] ** 2 - 1601)
    return 50 - (61.24 - linear + squares)


@pytest.mark.parametrize(
    ("tc", "sa", "sc", "expected"),
    [
        (1.293696563, 238.8760224, 283.4705677, [5.295470, 5.295470, 1, 0.5]),
        (1.29, 239, 283, [4.952820, 5.315248, 0.9318135, 0.5352527]),
    ],
)
def test_the_seat_frame(tc, sa, sc, expected):
    variables = {"t": rb.Normal([1.2, 1.2, tc, 1.6], cov=0.03), "s": rb.Normal([sa, 196, sc, 294], cov=0.05)}
    result = rb.analyze(rb.Problem(variables, seat_margin), rb.FOSM())
    found = [result.mean["g"], result.std["g"], result.beta["g"], result.pf_bound["g"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_only_moments_matter_and_derivatives_follow_them():
    def beta(x):
        problem = margin(rb.Lognormal(x[0], 30), rb.Normal(180, x[1]), correlation={("R", "S"): 0.5})
        return rb.analyze(problem, rb.FOSM()).beta["g"]

    value, gradient = jax.jit(jax.value_and_grad(beta))(np.array([300.0, 40]))
    std = np.sqrt(900 + 1600 - 1200)
    np.testing.assert_allclose([value, *gradient], [120 / std, 1 / std, -120 * 25 / std**3], rtol=1e-10)


def test_systems_and_a_failing_mean():
    systems = {"any": rb.Series("g"), "all": rb.Parallel("g")}
    result = rb.analyze(standard(lambda u: jnp.array([3, 3]) - u, systems=systems), rb.FOSM())
    np.testing.assert_allclose([result.pf["any"], result.pf["all"]], [2.697974e-3, 1.822225e-6], rtol=1e-4)
    np.testing.assert_allclose([result.pf_bound["any"], result.pf_bound["all"]], [0.2, 0.1])
    assert "bound on pf" in repr(result)
    assert json.loads(json.dumps(result.to_dict()))["std"] == {"g": [1, 1]}

    result = rb.analyze(standard(lambda u: jnp.array([-2, 3]) - u, systems=systems), rb.FOSM())
    assert (result.beta["g"][0], result.pf_bound["g"][0]) == (-2, 1)
    assert result.reliability["any"] == pytest.approx(stats.norm.sf(2) * stats.norm.cdf(3))


@pytest.mark.parametrize("slope", [0.0, 0.01])
def test_a_flat_mean_is_warned_of(slope):
    with pytest.warns(rb.ReliabilityWarning, match="near zero"):
        rb.analyze(standard(lambda u: 4 - u[0] * u[1] + slope * u[0]), rb.FOSM())


def test_nan_is_never_silent():
    def root(mean, **fields):
        return rb.analyze(rb.Problem({"X": rb.Normal(mean, 2.0)}, lambda X: jnp.sqrt(X) - 0.5, **fields), rb.FOSM())

    with pytest.raises(rb.ConvergenceError, match="was NaN"):
        root(-1.0)
    with pytest.raises(rb.ConvergenceError, match="not finite"):
        root(0.0)
    with pytest.warns(rb.ReliabilityWarning, match="NaN"):
        root(2.0)
    with pytest.raises(rb.ProblemError, match="NaN"):
        root(2.0, on_nan="raise")
