"""Models that loop, raise, jump, or have only reverse derivatives; diffrax, optimistix and equinox as they come."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from scipy import stats

import jaxrbdo as rb

NORMALS = {"a": rb.Normal(0, 1), "b": rb.Normal(0, 1)}


def newton_depth(q):
    def step(y):
        return y - (5 * y ** (5 / 3) - q) / (25 / 3 * y ** (2 / 3))

    return jax.lax.while_loop(lambda y: abs(5 * y ** (5 / 3) - q) > 1e-10, step, 1.0)


def watched(g, seen):
    def function(a, b):
        jax.debug.callback(lambda a, b: seen.append(np.hypot(a, b)), a, b)
        return g(a, b)

    return rb.Problem(NORMALS, function)


def test_a_newton_loop_that_never_ends_far_out():
    problem = rb.Problem({"q": rb.Lognormal(30, 9), "H": rb.Normal(5, 0.2)}, lambda q, H: H - newton_depth(q))
    assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(3.099533, abs=1e-6)
    exact = rb.analyze(problem.replace(limit_states=lambda q, H: H - (q / 5) ** 0.6), rb.SORM()).pf["g"]
    assert rb.analyze(problem, rb.ImportanceSampling()).pf["g"] == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize(("beta", "furthest"), [(3, 4.7), (5, 6.5), (9, 10), (20, 26)])
def test_the_search_goes_only_as_far_as_the_answer_needs(beta, furthest):
    seen = []
    result = rb.analyze(watched(lambda a, b: beta - 0.6 * a - 0.8 * b, seen), rb.FORM())
    assert result.beta["g"] == pytest.approx(beta)
    assert max(seen) <= furthest + 1e-9


def test_a_failure_that_is_out_of_reach_is_a_bound_on_beta():
    seen = []
    result = rb.analyze(watched(lambda a, b: 1 + jnp.exp(a + b), seen), rb.FORM())
    assert result.converged and "beta exceeds" in result.status["g"]
    assert result.beta["g"] == 10 and max(seen) <= 10 + 1e-9


def test_a_solve_stops_at_what_no_target_cares_about():
    limit_states = {"near": lambda H, q: H - newton_depth(q), "far": lambda H, q: 20 * H - newton_depth(q)}
    variables = {"q": rb.Lognormal(30, 9), "H": rb.Design(1, 10)}
    solution = rb.solve(rb.Problem(variables, limit_states, objective=lambda H: H, target_beta=3), rb.PMA())
    q = stats.lognorm(np.log(1.09) ** 0.5, scale=30 / 1.09**0.5).isf(stats.norm.sf(3))
    assert solution.objective == pytest.approx((q / 5) ** 0.6)
    assert solution.first_order.beta["far"] == 6.5 and "beta exceeds" in solution.first_order.status["far"]


def by_equinox(limit):
    return lambda a, b: 3 - eqx.error_if(a, b > limit, "The mesh is inverted.")


def by_callback(limit):
    def solver(a, b):
        if b > limit:
            raise RuntimeError("The mesh is inverted.")
        return 3 - a

    shape = jax.ShapeDtypeStruct((), float)
    return lambda a, b: jax.pure_callback(solver, shape, a, b, vmap_method="sequential")


def test_raising_at_an_unlikely_point_costs_that_point_alone():
    problem = rb.Problem(NORMALS, by_equinox(4.5))
    assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(3)
    with pytest.warns(rb.ReliabilityWarning, match="NaN"):
        assert rb.analyze(problem, rb.MonteCarlo(2e6)).pf["g"] == pytest.approx(stats.norm.sf(3), rel=0.08)


@pytest.mark.parametrize(
    ("model", "method"), [(by_equinox, rb.FORM()), (by_equinox, rb.Auto()), (by_callback, rb.MonteCarlo(100))]
)
def test_raising_at_a_likely_point_names_the_point_and_the_cure(model, method):
    with pytest.raises(rb.ProblemError, match=r"raises at a=.*, b=1\.5,.*The mesh is inverted\. Mend.*throw=False"):
        rb.analyze(rb.Problem(NORMALS, model(1.49)), method)


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (square(x), jax.lax.stop_gradient(x)), lambda x, change: (2 * x * change,))


@pytest.mark.parametrize("method", [rb.FORM(), pytest.param(rb.SORM(), marks=pytest.mark.slow)])
def test_curvatures_and_gradients_through_a_reverse_rule(method):
    def beta(scale, function):
        variables = {"a": rb.Normal(0, 1e-4), "b": rb.Normal(0, 1)}
        return rb.analyze(rb.Problem(variables, lambda a, b: 3 - b + scale * function(1e4 * a - 1)), method).beta["g"]

    ours, plain = (jax.value_and_grad(beta)(0.1, function) for function in (square, jnp.square))
    np.testing.assert_allclose(ours, plain, rtol=1e-6)


def decay(k):
    term, controller = diffrax.ODETerm(lambda t, y, _: -k * y), diffrax.PIDController(rtol=1e-8, atol=1e-10)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, None, 1.0, stepsize_controller=controller).ys[0]


def depth_by_optimistix(q):
    return optx.root_find(lambda y, q: 5 * y ** (5 / 3) - q, optx.Newton(rtol=1e-10, atol=1e-10), 1.0, q).value


def test_diffrax():
    problem = rb.Problem({"k": rb.Lognormal(1, 0.5)}, lambda k: decay(k) - 0.02)
    assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(3.123807, abs=1e-6)


def test_optimistix():
    problem = rb.Problem({"q": rb.Lognormal(30, 9), "H": rb.Normal(5, 0.2)}, lambda q, H: H - depth_by_optimistix(q))
    assert rb.analyze(problem, rb.FORM()).beta["g"] == pytest.approx(3.099533, abs=1e-6)


NETWORK = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
SOLVERS = {
    "diffrax": (lambda x: 3 / decay(x / 30) ** 0.3, lambda x: 3 * jnp.exp(x / 100)),
    "optimistix": (depth_by_optimistix, lambda x: (x / 5) ** 0.6),
    "equinox": (
        lambda x: eqx.error_if(x / 9 + NETWORK(x / 30), x > 250, "Untrained"),
        lambda x: x / 9 + NETWORK(x / 30),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("models", SOLVERS.values(), ids=SOLVERS)
def test_every_verb_agrees_with_the_closed_form(models):
    def answers(model):
        def problem(mean=30.0):
            variables = {"q": rb.Lognormal(mean, 9), "H": rb.Normal(rb.Design(1, 20, start=6), 0.2)}
            return rb.Problem(variables, lambda q, H: H - model(q), objective=lambda H: H, target_beta=3)

        smooth = [
            rb.analyze(problem(), rb.SORM()).beta["g"],
            jax.grad(lambda mean: rb.analyze(problem(mean), rb.FORM()).beta["g"])(30.0),
            rb.solve(problem(), rb.PMA(), verify=False).objective,
        ]
        return smooth, [rb.analyze(problem()).beta["g"], rb.solve(problem()).objective]

    (smooth, sampled), (true_smooth, true_sampled) = map(answers, models)
    np.testing.assert_allclose(smooth, true_smooth, rtol=1e-5)
    np.testing.assert_allclose(sampled, true_sampled, rtol=0.01)


JUMPS = {
    "a limit that is passed": (lambda a, b: jnp.where(a > 2, -1.0, 3 - b), [2, 0]),
    "no slope at all": (lambda a, b: jnp.where(a + b > 3, -1.0, 1.0), [1.5, 1.5]),
    "a load that sets in": (lambda a, b: 4 - b - jnp.where(a - b / 2 > 2.5, 9.0, 0.0), [2, -1]),
    "a curved edge": (lambda a, b: jnp.where((a - 3) ** 2 + (b - 4) ** 2 < 9, -1.0, 4 + b), [1.2, 1.6]),
    "a failing origin": (lambda a, b: jnp.where(a > 2, 1.0, b - 3), [2, 0]),
}


@pytest.mark.parametrize(("g", "point"), JUMPS.values(), ids=JUMPS)
def test_a_design_point_on_a_jump(g, point):
    result = rb.analyze(rb.Problem(NORMALS, g), rb.FORM())
    assert result.beta["g"] == pytest.approx(np.sign(g(0.0, 0.0)) * np.hypot(*point), abs=1e-5)
    np.testing.assert_allclose(list(result.design_point["g"].values()), point, atol=2e-3)
    assert "on a jump" in result.status["g"]


def test_a_design_point_where_a_jump_meets_the_smooth_boundary():
    with pytest.warns(rb.ReliabilityWarning, match="corner"):
        result = rb.analyze(rb.Problem(NORMALS, lambda a, b: 4 - b - jnp.where(a > 1, 2.5, 0.0)), rb.FORM())
    assert result.beta["g"] == pytest.approx(np.hypot(1, 1.5), abs=1e-4)
