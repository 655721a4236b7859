import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import margin, row, standard
from scipy import stats

import jaxrbdo as rb

SYSTEMS = {"any": rb.Series("a", "b"), "all": rb.Parallel("a", "b"), "self": rb.Series("a", rb.Parallel("a"))}


def form(problem, **options):
    return rb.analyze(problem, rb.FORM(), **options)


def two_points(offset):
    return standard(lambda u: 4 - u[1] - 0.5 * (u[0] - offset) ** 2)


def test_every_design_point_is_reported_in_order():
    result = form(two_points(0.25))
    np.testing.assert_allclose(result.all_betas["g"], [2.414024, 2.876916], atol=1e-6)
    u = result.all_design_points["g"]["u"]
    np.testing.assert_allclose(np.linalg.norm(u, axis=1), result.all_betas["g"])
    np.testing.assert_array_equal(u[0], result.design_point["g"]["u"])
    assert "design points" in str(result)
    lowest = rb.analyze(two_points(0.25), rb.InverseFORM(2.876916)).all_performances["g"]
    assert lowest[0] < lowest[1] == pytest.approx(0, abs=1e-5)


def test_lists_of_points_are_padded_within_an_array():
    result = form(standard(lambda u: jnp.stack([4 - u[0] * u[1], 3 - u[0], 1 + u @ u])))
    np.testing.assert_allclose(result.all_betas["g"], [[8**0.5, 8**0.5], [3, np.nan], [np.nan, np.nan]])
    np.testing.assert_allclose(np.sort(result.all_design_points["g"]["u"][0], axis=0), [[-2, -2], [2, 2]], atol=1e-6)
    assert np.isnan(result.mean_sensitivity["g"]["u"][2]).all()


def test_partial_factors_and_sensitivities_of_a_linear_margin():
    variables = {"R": rb.Normal(300, 30), "S": rb.Normal(180, 40), "K": rb.Normal(1, 0), "e": rb.Gumbel(0, 1)}
    result = form(rb.Problem(variables, lambda K, R, S: K * R - S))
    factors = {"R": 256.8 / 300, "S": 256.8 / 180, "K": 1, "e": np.nan}
    assert result.partial_factors["g"] == pytest.approx(factors, nan_ok=True)
    assert result.mean_sensitivity["g"] == pytest.approx({"R": 0.02, "S": -0.02, "K": 256.8 / 50, "e": 0})
    assert result.to_dict()["std_sensitivity"]["g"] == pytest.approx({"R": -0.0288, "S": -0.0384, "K": 0, "e": 0})


def uniform(mean, std):
    return rb.Uniform(mean - 3**0.5 * std, mean + 3**0.5 * std)


def check_by_rebuilding(families, correlation):
    weights = np.resize([1, -0.7, 0.5, -1.2], len(families))

    def analysis(moments):
        variables = {f"x{i}": family(*moments[:, i]) for i, family in enumerate(families)}

        def g(**x):
            return 2 + sum(weight * (x[f"x{i}"] - 10) for i, weight in enumerate(weights)) + 0.1 * x["x0"]

        return form(rb.Problem(variables, g, correlation=correlation))

    moments = np.array([np.full(len(families), 10.0), np.linspace(1.5, 2.5, len(families))])
    steps = 1e-4 * np.eye(moments.size).reshape(-1, *moments.shape)
    expected = [(analysis(moments + step).beta["g"] - analysis(moments - step).beta["g"]) / 2e-4 for step in steps]
    result = analysis(moments)
    found = [*row(result.mean_sensitivity["g"]), *row(result.std_sensitivity["g"])]
    np.testing.assert_allclose(found, expected, atol=2e-5)


def test_sensitivities_match_rebuilt_problems():
    check_by_rebuilding([rb.Lognormal, uniform], {("x0", "x1"): 0.5})


def test_sensitivities_are_compiled_only_when_read(compilations):
    result = form(margin(rb.Lognormal(9, 1), rb.Normal(5, 1)))
    before = compilations()
    assert "converged" in str(result)
    assert compilations() == before
    assert result.mean_sensitivity["g"]["R"] > 0
    assert compilations() == before + 1


@pytest.mark.slow
def test_by_products_under_transformations():
    def run(shift):
        limit_states = {"g": lambda u: 4 - u[1] - 0.5 * (u[0] - 0.25) ** 2, "never": lambda u: 1 + 0 * u[0]}
        result = form(rb.Problem({"u": rb.Normal(jnp.array([1.0, 0]) * shift, 1)}, limit_states))
        return result.all_betas["g"][:2], result

    slopes, batch = jax.jit(jax.vmap(jax.jacrev(run, has_aux=True)))(jnp.array([0.0, 0.1]))
    assert batch.all_betas["g"].shape == (2, 8)
    expected = (form(two_points(0.2499)).all_betas["g"] - form(two_points(0.2501)).all_betas["g"]) / 2e-4
    np.testing.assert_allclose(slopes[0], expected, rtol=1e-6)
    np.testing.assert_allclose(batch.mean_sensitivity["g"]["u"][:, 0], slopes[:, 0], rtol=1e-6)


def system(level=3.0, bend=0.0):
    return standard({"a": lambda u: level - u[0], "b": lambda u: 3 - u[1] + bend * u[0] ** 2}, systems=SYSTEMS)


@pytest.mark.parametrize("method", [rb.FORM(), rb.FORM(search="hlrf"), rb.SORM()])
def test_systems_come_from_their_members(method):
    result = rb.analyze(system(), method)
    np.testing.assert_allclose(row(result.pf)[2:], [2.697974e-3, 1.822225e-6, 1.349898e-3], rtol=1e-4)
    assert np.isnan([result.design_point["any"]["u"], result.importance["all"]["u"]]).all()
    assert result.to_dict()["all_betas"]["any"] == []
    assert "any" in str(result)


def test_sorm_gives_a_system_its_members_second_order_probabilities():
    pf = rb.analyze(system(bend=0.5), rb.SORM()).pf
    assert pf["all"] == pytest.approx(stats.norm.sf(3) ** 2 / 2, rel=1e-4)


def test_a_system_fails_with_its_members_search_and_ignores_one_that_cannot_fail():
    limit_states = {"a": lambda u: 3 - u[0], "b": lambda u: 1 + u @ u}
    result = form(standard(limit_states, systems=SYSTEMS))
    assert (result.beta["any"], result.beta["all"]) == pytest.approx((3, np.inf))
    result = rb.analyze(standard(limit_states, systems=SYSTEMS), rb.FORM(search="hlrf"), throw=False)
    assert np.isnan(result.beta["any"])
    assert ("stalled" in result.status["any"], result.status["self"]) == (True, "converged")


def test_inverse_form_refuses_systems():
    with pytest.raises(rb.ProblemError, match="systems=None"):
        rb.analyze(system(), rb.InverseFORM(3))


@pytest.mark.slow
def test_a_systems_pf_is_differentiable():
    slope = jax.jit(jax.grad(lambda level: rb.analyze(system(level), rb.FORM(search="hlrf")).pf["any"]))(2.5)
    assert slope == pytest.approx(-stats.norm.pdf(2.5) * stats.norm.cdf(3), rel=1e-4)
