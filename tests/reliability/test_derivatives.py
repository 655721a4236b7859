"""Each analysis under each transformation, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import standard
from scipy import stats

import jaxrbdo as rb

slow = pytest.mark.slow
POINTS = jnp.array([[4.0, 1.0, 0.3, 1.0], [5.0, 1.5, -0.4, 0.7]])
SAMPLERS = [rb.MonteCarlo(), rb.ImportanceSampling(), rb.LineSampling(), rb.SubsetSimulation(), rb.Auto()]


def name(method):
    return type(method).__name__


def linear(p):
    """A design variable, a spread, a correlation, and a weight that the limit state closes over."""
    variables = {"R": rb.Normal(rb.Design(0, 10), p[1]), "S": rb.Normal(1, 1)}
    return rb.Problem(variables, lambda R, S: R - p[3] * S, correlation={("R", "S"): p[2]})


def spread(p):
    return jnp.sqrt(p[1] ** 2 + p[3] ** 2 - 2 * p[2] * p[1] * p[3])


def exact_beta(p):
    return (p[0] - p[3]) / spread(p)


def beta_by(method):
    return lambda p: rb.analyze(linear(p), method, design={"R": p[0]}).beta["g"]


def every_order(f):
    """The value, and the gradient in reverse and in forward mode, and the Hessian, from one trace."""

    def gradient(p):
        value, slope = jax.value_and_grad(f)(p)
        return slope, (value, slope)

    def orders(p):
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(p)
        return value, slope, hessian

    return jax.jit(jax.vmap(orders))


def assert_all_close(actual, expected, tolerance):
    for mine, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (rb.FOSM(), 1e-9),
        *(pytest.param(m, t, marks=slow) for m, t in [(rb.FORM(), 1e-6), (rb.SORM(), 1e-6), (rb.EDR(), 1e-4)]),
    ],
    ids=name,
)
def test_hessians_under_jit_and_vmap(method, tolerance):
    assert_all_close(every_order(beta_by(method))(POINTS), every_order(exact_beta)(POINTS), tolerance)


@slow
def test_inverse_form_in_its_beta_too():
    def performance(p):
        return rb.analyze(linear(p), rb.InverseFORM(p[0] / 2), design={"R": p[0]}).performance["g"]

    exact = every_order(lambda p: p[0] - p[3] - p[0] / 2 * spread(p))(POINTS)
    assert_all_close(every_order(performance)(POINTS), exact, 1e-6)


@slow
def test_the_second_derivative_of_sorm_includes_the_curvature():
    def pf(p):
        return rb.analyze(standard(lambda u: p[0] - u[0] + p[1] * u[1] ** 2), rb.SORM(search="hlrf")).pf["g"]

    def breitung(p):
        return jax.scipy.stats.norm.sf(p[0]) / jnp.sqrt(1 + 2 * p[0] * p[1])

    points = jnp.array([[3.0, 0.1]])
    assert_all_close(every_order(pf)(points), every_order(breitung)(points), 1e-6)


@pytest.mark.parametrize("method", SAMPLERS, ids=name)
def test_a_sampled_gradient(method):
    assert_all_close(jax.grad(beta_by(method))(POINTS[0]), jax.grad(exact_beta)(POINTS[0]), 0.05)


@slow
@pytest.mark.parametrize("method", SAMPLERS, ids=name)
def test_a_sampled_gradient_under_jit_and_vmap(method):
    slopes = jax.jit(jax.vmap(jax.jacfwd(beta_by(method))))(POINTS)
    assert_all_close(slopes, jax.vmap(jax.grad(exact_beta))(POINTS), 0.05)


def two_regions(p, method):
    """Their scales differ a hundredfold."""
    return rb.analyze(standard(lambda u: jnp.minimum(p[0] - u[0], 100 * (p[1] - u[1]))), method)


@pytest.mark.parametrize("betas", [(2.5, 2.7), (-1.0, 0.0)])
def test_the_standard_error_of_a_sampled_gradient(betas):
    replicates = jax.jacrev(lambda p: two_regions(p, rb.MonteCarlo()).replicates["g"])(jnp.array(betas))
    exact = -stats.norm.pdf(betas) * stats.norm.cdf(betas)[::-1]
    error = np.std(replicates, axis=0, ddof=1) / np.sqrt(8)
    assert np.all(abs(replicates.mean(axis=0) - exact) < 4 * error + 0.02 * abs(exact))
    assert np.all((error > 0) & (error < 0.05 * abs(exact)))


@pytest.mark.parametrize("beta", [0.0, 2.0, 7.0])
def test_a_sampled_gradient_at_any_depth(beta):
    slope = jax.grad(lambda p: two_regions(p, rb.Auto()).beta["g"])(jnp.array([beta, 30.0]))
    np.testing.assert_allclose(slope, [1, 0], atol=0.05)


def test_a_sampled_gradient_is_never_a_silent_zero():
    def pf(level, name):
        limit_states = {"unseen": lambda u: level - u[0], "step": lambda u: jnp.where(u[0] > level - 4, -1.0, 1.0)}
        return rb.analyze(standard(limit_states), rb.MonteCarlo(1e4)).pf[name]

    assert jax.grad(pf)(5.0, "unseen") == pytest.approx(-stats.norm.pdf(5), rel=0.15)
    assert np.isnan(jax.grad(pf)(5.0, "step"))
    with pytest.raises(rb.ProblemError, match="first derivative only"):
        jax.hessian(pf)(5.0, "unseen")


@slow
def test_a_failed_member_or_a_corner_gives_nan_and_spares_the_others():
    def beta(p):
        result = rb.analyze(
            standard(lambda u: jnp.maximum(p[0] - u[0], p[1] - u[1]) + 0 * jnp.sqrt(p[2] + 0 * u[0])), rb.FORM()
        )
        return result.beta["g"], result.converged

    points = jnp.array([[3.0, -9, 1], [3, 2, 1], [3, -9, -1]])
    slopes, converged = jax.jit(jax.vmap(jax.grad(beta, has_aux=True)))(points)
    assert slopes[0, 0] == pytest.approx(1) and np.isnan(slopes[1:, 0]).all()
    assert converged.tolist() == [True, True, False]


def test_a_search_that_ran_out_of_steps_has_a_nan_gradient_for_its_own_name_only():
    def beta(level, name):
        limit_states = {"flat": lambda u: level - u[0], "curved": lambda u: level - jnp.exp(u[0])}
        return rb.analyze(standard(limit_states), rb.FORM(search="hlrf", max_steps=3)).beta[name]

    with pytest.warns(rb.ReliabilityWarning, match="step limit"):
        flat, curved = (jax.grad(beta)(9.0, name) for name in ("flat", "curved"))
    assert flat == pytest.approx(1) and np.isnan(curved)


def test_a_system_refuses_a_second_derivative():
    def pf(level):
        return rb.analyze(standard(lambda u: level - u, systems={"any": rb.Series("g")}), rb.FOSM()).pf["any"]

    with pytest.raises(rb.ProblemError, match="first derivative only"):
        jax.eval_shape(jax.hessian(pf), 3.0)


def forward_only(x):
    """The square root, by Heron's rule."""
    return jax.lax.while_loop(lambda r: abs(r * r - x) > 1e-14 * x, lambda r: (r + x / r) / 2, x + 1)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sqrt(x)


reverse_only.defvjp(lambda x: (jnp.sqrt(x), x), lambda x, bar: (bar / (2 * jnp.sqrt(x)),))


def test_a_loop_beside_integer_constants_keeps_its_derivative():
    counts = np.array([1, 2])
    problem = rb.Problem({"S": rb.Normal(0, 1)}, lambda S: (counts * forward_only(jnp.exp(S))).sum() - 3 / np.e)
    assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(2)


@pytest.mark.parametrize("root", [forward_only, reverse_only])
def test_one_mode_of_derivative_is_enough(root):
    variables = {"d": rb.Design(1, 100), "S": rb.Normal(3, 1)}
    problem = rb.Problem(variables, lambda d, S: root(d + 0 * S) - S, objective=lambda d: root(d), target_beta=2)
    assert rb.solve(problem, rb.PMA(), verify=False).design["d"] == pytest.approx(25)
    assert rb.analyze(problem, rb.SORM(), design={"d": 16}).beta["g"] == pytest.approx(1)


def test_no_derivative_at_all():
    def opaque(u):
        return jax.pure_callback(lambda u: 6 - u[..., 0], u[0], u, vmap_method="expand_dims")

    with pytest.raises(rb.ProblemError, match=r"cannot differentiate the function of 'g'.*rb\.Auto"):
        rb.analyze(standard(opaque), rb.FORM())
    assert rb.analyze(standard(opaque), rb.Auto(0.1)).beta["g"] == pytest.approx(6, abs=0.07)


@slow
def test_the_truss():
    problem = rb.load("truss")
    # The classical optimum for 25 ksi and 2 inches weighs 5060.85 lb, with both limits active.
    area = np.array([30.52, 0.1, 23.2, 15.22, 0.1, 0.551, 7.457, 21.04, 21.53, 0.1])
    margins = problem.limit_states(area, 1e4, np.array([100.0, 100]), 25.0)
    assert problem.objective(area) == pytest.approx(5060.85, abs=0.5)
    assert (margins["stress"][4], margins["deflection"]) == pytest.approx((0, 0.5), abs=5e-3)
    solution = rb.solve(problem)
    assert solution.meets_target and solution.first_order.beta["deflection"] == pytest.approx(3, abs=0.2)


@slow
def test_a_time_integration():
    def settled(k, force):
        def step(state, _):
            x, v = state
            v += 0.02 * (force - k * x - 4 * v)
            return (x + 0.02 * v, v), None

        return 1 - jax.lax.scan(step, (0.0, 0.0), length=600)[0][0]

    problem = rb.Problem(
        {"k": rb.Design(4, 20), "force": rb.Normal(5, 1)}, settled, objective=lambda k: k, target_beta=2
    )
    solution = rb.solve(problem)
    assert solution.design["k"] == pytest.approx(7, abs=0.01) and solution.meets_target
    assert solution.first_order.beta["g"] == pytest.approx(solution.design["k"] - 5)
