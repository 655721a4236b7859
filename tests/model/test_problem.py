import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import margin, sized, standard

import jaxrbdo as rb

R, S = rb.Normal(300, 30), rb.Normal(180, 40)


def form(problem, **options):
    return rb.analyze(problem, rb.FORM(), **options)


@pytest.mark.parametrize(
    "g", [lambda S, R: R - S, lambda **x: x["R"] - x["S"], lambda R, S=0, k=1: k * R - S, lambda R, /, *, S: R - S]
)
def test_inputs_come_by_name(g):
    assert form(rb.Problem({"R": R, "S": S}, {"m": g})).beta["m"] == pytest.approx(2.4)


def test_three_forms_of_limit_states():
    by_dict = form(standard(lambda u: {"z": 3 - u[0], "a": jnp.array([1, 2]) - u}))
    assert list(by_dict.beta) == ["z", "a"]
    np.testing.assert_allclose([by_dict.beta["z"], *by_dict.beta["a"]], [3, 1, 2])
    by_array = form(standard(lambda u: jnp.arange(1, 7).reshape(3, 2) - u))
    np.testing.assert_allclose(by_array.beta["g"], np.arange(1, 7).reshape(3, 2))
    assert by_array.design_point["g"]["u"].shape == (3, 2, 2)


def test_design_variables_constants_and_computed_distributions():
    problem = rb.Problem(
        {
            "x": rb.Normal(rb.Design(0, 9, 5), rb.Design(0.1, 2, 1)),
            "t": rb.Design([0, 0], 4),
            "k": [1, 3],
            "y": lambda t, k, x: rb.Normal(t @ k - x, 0.5),
        },
        lambda x, y, x_std: x + y - x_std,
    )
    with pytest.warns(rb.ReliabilityWarning, match="'y' takes 'x'"):
        assert form(problem).beta["g"] == pytest.approx(7 / np.hypot(1, 0.5))
        assert form(problem, design={"x_std": 0.2, "t": [1, 1]}).beta["g"] == pytest.approx(3.8 / np.hypot(0.2, 0.5))


def test_the_order_of_declaration_changes_nothing():
    variables = {"a": rb.Gumbel(1, 1), "b": rb.Normal(5, 1), "c": rb.Normal(1, 2)}
    results = [
        rb.analyze(rb.Problem(v, lambda a, b, c: b - a - c, correlation={("c", "a"): 0.3}), rb.MonteCarlo(1e4))
        for v in (variables, dict(reversed(variables.items())))
    ]
    assert results[0].pf == results[1].pf


def test_a_problem_is_immutable():
    means = np.array([3.0])
    variables = {"x": rb.Normal(means, 1)}
    problem = rb.Problem(variables, lambda x: x[0], target_reliability=0.9)
    means[0], variables["x"] = 0, None
    assert form(problem).beta["g"] == pytest.approx(3)
    with pytest.raises(AttributeError):
        problem.target_beta = 2
    changed = problem.replace(target_beta=2)
    assert (changed.target_beta, changed.target_reliability, problem.target_reliability) == (2, None, 0.9)


@pytest.mark.parametrize(
    "g", [lambda R: np.sqrt(R), lambda R: math.sqrt(R), lambda R: R if R > 0 else -R, lambda R: max(R, 1)]
)
def test_untraceable_code_is_explained(g):
    with pytest.raises(rb.ProblemError, match=r"'stress'.*jax\.numpy.*jnp\.where.*rb\.external"):
        form(rb.Problem({"R": R}, {"stress": g}))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: rb.Problem({"load": S}, {"m": lambda laod: laod}), "'m' names 'laod'.*Did you mean 'load'"),
        (lambda: form(sized(), design={"r": 1}), "design names 'r'.*Did you mean 'R'"),
        (lambda: rb.solve(sized(), start={"RR": 1}), "start names 'RR'.*Did you mean 'R'"),
        (lambda: rb.solve(sized(), start={"R": 1}), "'R' at 1, outside its bounds"),
        (lambda: form(sized(), design={"R": [1, 2]}), "must be one number"),
        (lambda: form(sized(target_beta={"gg": 2})), "target_beta names 'gg'.*Did you mean 'g'"),
        (lambda: sized().replace(target=2), "Did you mean 'target_beta'"),
        (lambda: margin(R, S, target_reliability=90), "between 0 and 1, such as 0.9"),
        (lambda: margin(R, S, target_reliability=0.9, target_beta=3), "not both"),
        (lambda: margin(R, S, on_nan="ignore"), "'fail', 'raise'"),
        (lambda: margin(R, "heavy"), "Variable 'S' must be"),
        (lambda: margin(R, rb.Normal), "call it with its parameters"),
        (lambda: margin(R, lambda R: rb.Normal(R, 1)), "'S' names 'R'.*no design variable or constant"),
        (lambda: rb.Problem({"R": R}, [lambda R: R]), "must be a dict"),
        (lambda: rb.Problem({"x": rb.Normal(1, rb.Design(1, 2)), "x_std": 1}), "rename one"),
        (lambda: form(rb.Problem({"R": R}, lambda R: R > 1)), "return the margin"),
        (lambda: form(rb.Problem({"R": R}, lambda R: None)), "must return a number"),
        (lambda: form(rb.Problem({"R": R}, {"m": lambda R: R.size + 1 / 0})), "'m' raised ZeroDivisionError"),
        (lambda: form(rb.Problem({"R": R})), "limit_states is empty"),
        (lambda: form(margin(1, 2)), "no random variable"),
        (lambda: rb.analyze(sized(), rb.FORM), "with the brackets"),
        (lambda: rb.analyze(sized(), rb.PMA()), "must be an analysis"),
        (lambda: rb.analyze(sized(), seed=0.5), "seed must be"),
        (lambda: rb.solve(sized(), rb.FORM()), "must be a strategy"),
        (lambda: rb.solve(margin(R, S)), "needs an objective"),
        (lambda: rb.solve(sized(target_beta=None)), "needs a target"),
        (lambda: rb.solve(sized().replace(objective=lambda R: jnp.ones(2) * R)), "must return one number"),
        (lambda: rb.MonteCarlo(0.5), "whole number"),
        (lambda: rb.MonteCarlo(1e15), "whole number from 1 to"),
        (lambda: rb.FORM(search="best"), "search must be one of"),
    ],
)
def test_mistakes_are_named(act, message):
    with pytest.raises(rb.ProblemError, match=message):
        act()


def test_float32_is_refused():
    jax.config.update("jax_enable_x64", False)
    try:
        with pytest.raises(rb.ProblemError, match="float64"):
            form(margin(R, S))
    finally:
        jax.config.update("jax_enable_x64", True)
