"""The further marginals, native parameters, SciPy's distributions and rank correlation."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrbdo as rb
from jaxrbdo.inputs.joint import joint_of
from jaxrbdo.inputs.marginals.from_scipy import adopted
from jaxrbdo.inputs.marginals.quantiles import beta_quantile
from jaxrbdo.model.lowering import limit_states_at, lower, variables_of

Z = np.array([-12, -8.5, -6.1, -3.3, -1, -0.1, 0, 0.3, 1.7, 4.4, 7, 8.5, 12])


def exact(frozen, z=Z):
    z = np.asarray(z)
    return np.where(z < 0, frozen.ppf(special.ndtr(z)), frozen.isf(special.ndtr(-z)))


def evaluate(distribution, z=Z):
    """Quantiles of shape (points, variables), and the moments."""
    joint = joint_of({"x": distribution}, None)
    return jax.vmap(lambda z: joint(jnp.full(joint.layout.size, z)))(z), joint.moments()


def compiled(distribution, z=Z):
    return jax.tree.map(np.asarray, jax.jit(functools.partial(evaluate, distribution))(z))


def by_moments(family, frozen, **others):
    return family(frozen.mean(), frozen.std(), **others), frozen


SHAPES = np.array([0.1, 0.5, 1, 3.7, 400])
A, B = np.array([0.5, 0.5, 5000, 5000, 2, 0.2]), np.array([0.5, 5000, 0.5, 5000, 5, 1])
DOF = np.array([0.7, 1, 2, 2.5, 30, 1e6])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        by_moments(rb.Gamma, stats.gamma(SHAPES, scale=2)),
        by_moments(rb.Beta, stats.beta(A, B, scale=3), upper=3),
        by_moments(rb.GumbelMin, stats.gumbel_l(100, 3)),
        by_moments(rb.Frechet, stats.invweibull(np.array([2.05, 5, 60]), scale=2)),
        (rb.StudentT.native(dof=DOF, location=1, scale=2), stats.t(DOF, 1, 2)),
        (rb.GumbelMin.native(location=100, scale=3), stats.gumbel_l(100, 3)),
        (rb.Frechet.native(shape=4, scale=2), stats.invweibull(4, scale=2)),
        (rb.Weibull.native(shape=4, scale=2), stats.weibull_min(4, scale=2)),
        (rb.Lognormal.native(mu=1, sigma=0.5), stats.lognorm(0.5, scale=np.e)),
        (rb.Exponential.native(rate=4), stats.expon(scale=0.25)),
        *(
            pytest.param(*pair, marks=pytest.mark.slow)
            for pair in [
                (rb.Gamma.native(shape=SHAPES, scale=2), stats.gamma(SHAPES, scale=2)),
                (rb.Beta.native(a=A, b=B, lower=1, upper=3), stats.beta(A, B, 1, 2)),
                by_moments(rb.StudentT, stats.t(5, 1, 2), dof=5),
            ]
        ),
    ],
    ids=lambda d: d._name() if hasattr(d, "parameters") else "",
)
def test_quantiles_and_moments_match_scipy_in_both_tails(ours, theirs):
    x, moments = compiled(ours)
    np.testing.assert_allclose(x, exact(theirs, Z[:, None]), rtol=2e-9)
    expected = np.reshape([theirs.mean(), theirs.std()], (2, -1))
    np.testing.assert_allclose(moments, np.where(np.isfinite(expected), expected, np.nan), rtol=1e-8)


def test_truncated_normal_keeps_the_distance_from_its_bounds():
    location, lower, upper = np.array(
        [[1, 0, np.inf], [-15, 0, np.inf], [0.5, -3, 0], [0, 0, 0.01], [12, -np.inf, 0]]
    ).T
    x, moments = compiled(rb.TruncatedNormal(location=location, scale=1, lower=lower, upper=upper))
    with mpmath.workdps(120):
        for k in range(len(location)):
            a, b = (mpmath.ncdf(mpmath.mpf(end[k]) - location[k]) for end in (lower, upper))
            expected = [location[k] + mpmath.sqrt(2) * mpmath.erfinv(2 * (a + (b - a) * mpmath.ncdf(z)) - 1) for z in Z]
            np.testing.assert_allclose(x[:, k], np.array(expected, float), rtol=1e-9)
    theirs = stats.truncnorm(lower - location, upper - location, location)
    np.testing.assert_allclose(moments, [theirs.mean(), theirs.std()], rtol=1e-7)


def test_triangular_keeps_the_distance_from_its_bounds():
    mode = np.array([0, 0.3, 0.9, 1])
    x, moments = compiled(rb.Triangular(0, mode, 1))
    with mpmath.workdps(60):
        p, modes = [mpmath.ncdf(z) for z in Z], [mpmath.mpf(c) for c in mode]
        expected = [[mpmath.sqrt(q * c) if q < c else 1 - mpmath.sqrt((1 - q) * (1 - c)) for c in modes] for q in p]
    np.testing.assert_allclose(x, np.array(expected, float), rtol=1e-12)
    np.testing.assert_allclose(moments, [stats.triang(mode).mean(), stats.triang(mode).std()])


def check_hessian(ours, theirs, point):
    """Forward over reverse, against central differences of SciPy."""
    point, function = np.array(point, float), lambda v: ours(*v)
    steps = np.diag(1e-3 * np.abs(point))

    def difference(f):
        return lambda v: np.array([(f(v + h) - f(v - h)) / (2 * h.sum()) for h in steps])

    gradient = difference(lambda v: theirs(*v))
    found = jax.jit(jax.hessian(function))(point)
    expected = difference(gradient)(point)
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=1e-6 * np.abs(expected).max())


def quantile_of(make):
    return lambda z, *parameters: evaluate(make(*parameters), z[None])[0][0, 0]


GAMMA = quantile_of(lambda a: rb.Gamma.native(shape=a, scale=1)), lambda z, a: exact(stats.gamma(a), z)
TRUNCATED = (
    quantile_of(lambda m, s: rb.TruncatedNormal(location=m, scale=s, lower=0)),
    lambda z, m, s: exact(stats.truncnorm(-m / s, np.inf, m, s), z),
)


@pytest.mark.slow
@pytest.mark.parametrize(("pair", "point"), [(GAMMA, (-2.0, 3.0)), (TRUNCATED, (-1.5, 1.0, 2.0))])
def test_second_derivatives_in_z_and_in_the_parameters(pair, point):
    check_hessian(*pair, point)


_beta_with_gradient = jax.jit(jax.value_and_grad(lambda v: beta_quantile(*v)))


@given(st.floats(-8, 8), st.floats(-0.3, 3.7), st.floats(-0.3, 3.7))
def test_the_beta_quantile_and_its_gradient(z, log_a, log_b):
    point = np.array([z, 10**log_a, 10**log_b])
    value, gradient = _beta_with_gradient(point)

    def theirs(v):
        return exact(stats.beta(v[1], v[2]), v[0])

    assert value == pytest.approx(theirs(point), rel=1e-9, abs=0)
    for slope, step in zip(gradient, np.diag([1e-5, *(1e-5 * point[1:])]), strict=True):
        change = (theirs(point + step) - theirs(point - step)) / 2
        assert slope * step.sum() == pytest.approx(change, rel=1e-5, abs=1e-13 * float(value))


def test_native_gumbel_with_a_designed_location():
    problem = rb.Problem({"S": rb.Gumbel.native(location=rb.Design(0, 150), scale=20)}, lambda S: 180 - S)
    result = rb.analyze(problem, rb.FORM(), design={"S_location": 100})
    assert result.pf["g"] == pytest.approx(1.814893e-2, rel=1e-6)


@pytest.mark.slow
def test_zero_spread_is_a_constant():
    variables = {"a": rb.Gamma(2, 0), "b": rb.Beta(0.3, 0), "c": rb.Frechet(4, 0), "d": rb.GumbelMin(5, cov=0)}
    x = rb.sample(rb.Problem(variables), 10).variables
    np.testing.assert_allclose(np.transpose(list(x.values())), np.tile([2, 0.3, 4, 5], (10, 1)), rtol=1e-14)


_quantiles = jax.jit(
    lambda native, family: jax.vmap(lambda z: family._from_normal(z[None], *native))(Z), static_argnums=1
)


@pytest.mark.parametrize(
    ("frozen", "truth"),
    [
        (stats.gamma(0.5, scale=3), None),
        (stats.weibull_max(2, 1), None),
        (stats.beta(2, 5, -1, 3), None),
        (stats.genextreme(-0.2, loc=50, scale=4), None),
        (stats.laplace_asymmetric(2, 7), None),  # a kink between knots
        (stats.cauchy(3), None),
        (stats.triang(0.3, 1), None),
        (stats.foldnorm(0.0), stats.halfnorm().isf),  # SciPy has no ppf for it
        (stats.f(2, 6), lambda q: 3 * np.expm1(-np.log(q) / 3)),  # SciPy's isf ends near 1e-16
    ],
    ids=lambda d: d.dist.name if hasattr(d, "dist") else "",
)
def test_scipy_distributions_in_both_tails(frozen, truth):
    ours = adopted(frozen)
    native = ours._native(*(value[None] for value in ours.parameters.values()), **ours._data)
    x = np.asarray(_quantiles(native, type(ours)))[:, 0]
    wanted = slice(None) if truth is None else Z > -5
    expected = exact(frozen) if truth is None else truth(special.ndtr(-Z))
    np.testing.assert_allclose(x[wanted], expected[wanted], rtol=1e-7)


def test_scipy_from_a_function_compiles_once_and_needs_no_variance(compilations):
    def pf(family, *shapes):
        variables = {"d": rb.Design(1, 3), "x": lambda d: family(*shapes, scale=d)}
        return rb.analyze(rb.Problem(variables, lambda x: 50 - x), rb.FORM()).pf["g"]

    assert pf(stats.gamma, 3) == pytest.approx(stats.gamma(3).sf(25), rel=1e-6, abs=0)
    before = compilations()
    assert pf(stats.cauchy) == pytest.approx(stats.cauchy.sf(25), rel=1e-6)
    assert compilations() == before


@pytest.mark.slow
def test_an_infinite_variance_is_refused_only_where_it_is_needed():
    variables = {"a": rb.Frechet.native(shape=1.5, scale=1), "b": rb.Uniform(0, 1)}
    problem = rb.Problem(variables, correlation={("a", "b"): -0.7})
    with pytest.raises(rb.ProblemError, match=r"'a' has no finite variance.*spearman"):
        rb.sample(problem, 10)
    ranked = problem.replace(correlation_kind="spearman")
    x = rb.sample(ranked, 200_000).variables
    assert stats.spearmanr(x["a"], x["b"]).statistic == pytest.approx(-0.7, abs=0.004)  # Pearson's 0.7 gives 0.683
    joint = limit_states_at(lower(ranked, variables_of(ranked)), np.zeros(0)).joint
    with pytest.raises(rb.ProblemError, match="FOSM needs a finite variance, which 'a' lacks"):
        joint.require_moments("FOSM")


@pytest.mark.slow
def test_pearson_correlation_of_tabulated_marginals():
    variables = {"a": rb.Gamma(2, 1.5), "b": stats.beta([2, 0.5], 5)}
    x = rb.sample(rb.Problem(variables, correlation={("a", "b[1]"): -0.5}), 400_000).variables
    assert np.corrcoef(x["a"], x["b"][:, 1])[0, 1] == pytest.approx(-0.5, abs=0.004)
    np.testing.assert_allclose(x["b"].mean(axis=0), variables["b"].mean(), rtol=0.01)


def problem_of(entry, **fields):
    return rb.Problem({"x": entry}, **fields)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rb.Gamma(1, 11), "cov must be at most 10"),
        (lambda: rb.Gamma.native(shape=2, scale=0), r"Gamma.native\(shape=2, scale=0\): scale must be positive"),
        (lambda: rb.Beta(2, 5), "use Beta.native"),
        (lambda: rb.Beta(0.5, cov=1), "too wide"),
        (lambda: rb.StudentT(0, 1, dof=2), "use StudentT.native"),
        (lambda: rb.Frechet(-1, 1), "mean must be positive"),
        (lambda: rb.Triangular(0, 2, 1), "mode must not exceed upper"),
        (lambda: rb.TruncatedNormal(0, 1, -1, 1), "before the cut"),
        (lambda: rb.TruncatedNormal(mean=0, std=1, lower=0), "before the cut"),
        (lambda: rb.TruncatedNormal(location=0, scale=1, lower=25), "within 20 scales"),
        (lambda: problem_of(stats.poisson(-3)), "'x'.*out of their range"),
        (lambda: problem_of(stats.norm), "'x'.*not frozen"),
        (lambda: problem_of(stats.multivariate_normal([0, 0])), "of one variable"),
        (lambda: problem_of(stats.gamma(-1)), "out of their range"),
        (lambda: problem_of(stats.norm(0, -1)), "scale must be positive"),
        (lambda: problem_of(rb.Normal(0, 1), correlation_kind="kendall"), "must be one of"),
        (lambda: problem_of(rb.Normal(0, 1), correlation_kind="spearman"), "no correlation"),
        (lambda: rb.sample(problem_of(rb.Gamma(np.ones(2001), 1)), 1), "limit is 2,000"),
        (lambda: rb.sample(rb.Problem({"d": rb.Design(1, 2), "x": lambda d: stats.gamma(d)}), 1), "'x'"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(rb.ProblemError, match=message):
        make()
