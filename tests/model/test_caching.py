"""No stale answers, and no needless compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import standard

import jaxrbdo as rb
from jaxrbdo.model import functions

LIMIT = 3.0


def beta(problem):
    return rb.analyze(problem, rb.FORM()).beta["g"]


def test_a_changed_global_gives_the_new_answer(monkeypatch, compilations):
    problem = standard(lambda u: LIMIT - u[0])
    assert beta(problem) == pytest.approx(3)
    before = compilations()
    monkeypatch.setitem(globals(), "LIMIT", 2.0)
    assert beta(problem) == pytest.approx(2)
    assert compilations() == before


def test_an_array_changed_in_place_gives_the_new_answer():
    weights = np.array([3.0, 4.0])
    problem = standard(lambda u: 10 - weights @ u)
    assert beta(problem) == pytest.approx(2)
    weights *= 2
    assert beta(problem) == pytest.approx(1)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda u: jax.jit(lambda v: c - v)(u[0]),
        lambda c: lambda u: jax.jit(lambda v: np.full(2, c) - v)(u)[0],
        lambda c: lambda u: jax.lax.scan(lambda x, _: (x + c / 4, None), -u[0], length=4)[0],
        lambda c: lambda u: 2**c - (2 + u[0] / c * 0) ** c + c - u[0],
    ],
)
def test_numbers_buried_in_the_program_are_not_stale(make):
    for c in (2.0, 2.0000001):
        assert beta(standard(make(c))) == pytest.approx(c, rel=1e-10)


def test_a_changed_custom_derivative_is_not_stale():
    def first_order_std(slope):
        @jax.custom_jvp
        def g(u):
            return 3 - u[0]

        g.defjvp(lambda x, dx: (g(*x), -dx[0][0] - slope * dx[0][1]))
        return rb.analyze(standard(lambda u: g(u)), rb.FOSM(), throw=False).std["g"]

    assert first_order_std(0.0) == 1
    assert first_order_std(1.0) == pytest.approx(2**0.5)


def test_other_numbers_compile_nothing(compilations):
    def run(mean, spread, target, seed):
        problem = rb.Problem(
            {
                "d": rb.Design(1, 50 + mean, start=2 * mean),
                "R": lambda d: rb.Lognormal(d, cov=spread),
                "S": rb.Gumbel(mean, 10 * spread),
            },
            lambda R, S: jax.nn.softplus(R) - jnp.abs(S),
            objective=lambda d: mean * d,
            correlation={("R", "S"): spread},
            target_beta=target,
        )
        for method in (rb.FORM(), rb.InverseFORM(target), rb.MonteCarlo(1000 + seed)):
            rb.analyze(problem, method, design={"d": 3 * mean}, seed=seed)
        return rb.solve(problem, seed=seed).objective

    start = compilations()
    first = run(5, 0.1, 2, 0)
    before = compilations()
    assert before > start
    assert run(6.5, 0.2, 1.5, 1) != first
    assert compilations() == before


REACH = 1.0


def helper(x, shift=0.0):
    return REACH + shift - jnp.abs(x)


def test_a_plain_function_is_traced_again_only_when_something_in_it_changes(monkeypatch):
    problem = rb.Problem({"x": rb.Normal(0, 1)}, lambda x: helper(x))

    assert beta(problem) == pytest.approx(1)
    with monkeypatch.context() as patch:
        patch.setattr(functions, "trace", None)
        assert beta(problem) == pytest.approx(1)
    monkeypatch.setitem(globals(), "REACH", 2.0)
    assert beta(problem) == pytest.approx(2)
    monkeypatch.setattr(helper, "__defaults__", (0.5,))
    assert beta(problem) == pytest.approx(2.5)
    monkeypatch.setitem(globals(), "REACH", np.array(3.0))
    assert beta(problem) == pytest.approx(3.5)
    REACH[...] = 1.0
    assert beta(problem) == pytest.approx(1.5)
