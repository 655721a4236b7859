"""Each pair copula's conditional quantile, against the textbook formulas in mpmath."""

import functools
import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrbdo as rb
from jaxrbdo.inputs.dependence.groups import Group

THETAS = {
    "clayton": (1e-6, 2.0, 1000.0),
    "frank": (-1000.0, -3.0, 1e-6, 30.0),
    "gumbel": (1.0, 1 + 1e-9, 1.02, 5.0, 1000.0),
    "joe": (1.0, 1 + 1e-9, 1.02, 5.0, 1000.0),
}
CORNERS = [(-8.0, -8.0), (-8.0, 8.0), (8.0, -8.0), (8.0, 8.0), (0.0, 0.0), (0.4, -8.0), (7.0, -1.5), (-1.0, 2.0)]


def conditional(family, p1, p2, theta):
    """P(second <= p2 | first = p1): the derivative of the copula in p1."""
    if family == "clayton":
        return p1 ** (-theta - 1) * (p1**-theta + p2**-theta - 1) ** (-1 / theta - 1)
    if family == "frank":
        a, b = mp.expm1(-theta * p1), mp.expm1(-theta * p2)
        return (a + 1) * b / (mp.expm1(-theta) + a * b)
    if family == "gumbel":
        x, y = -mp.log(p1), -mp.log(p2)
        norm = (x**theta + y**theta) ** (1 / theta)
        return mp.exp(-norm) * (x / norm) ** (theta - 1) / p1
    a, b = (1 - p1) ** theta, (1 - p2) ** theta
    return (1 - p1) ** (theta - 1) * (1 - b) * (a + b - a * b) ** (1 / theta - 1)


def t_cdf(t, dof):
    tail = mp.betainc(dof / 2, 0.5, 0, dof / (dof + t * t), regularized=True) / 2
    return 1 - tail if t > 0 else tail


def t_quantile(z, dof):
    start = np.arcsinh(stats.t.ppf(stats.norm.cdf(-abs(float(z))), float(dof)))
    root = mp.findroot(lambda a: mp.log(t_cdf(mp.sinh(a), dof) / mp.ncdf(-abs(z))), (start, start * 1.000001))
    return -mp.sign(z) * mp.sinh(root)


def copula_of(family, parameter):
    return rb.Copula(family, rho=0.6, dof=parameter) if family == "student" else rb.Copula(family, theta=parameter)


def second_score(family, point):
    z1, u, parameter = point
    group = Group.of(copula_of(family, parameter), ("a", "b"), [0, 1], [0, 1])
    return group.later_scores(z1[None], u[None, None])[0, 0]


@functools.partial(jax.jit, static_argnums=0)
def exact_and_quick(family, z1, u, parameter):
    group = Group.of(copula_of(family, parameter), ("a", "b"), [0, 1], [0, 1])
    return group.later_scores(z1, u[None])[0], group.later_scores_of_draws(z1, u[None])[0]


GRID = np.array([*CORNERS, *itertools.product(np.linspace(-8, 8, 81), repeat=2)]).T


def equation(family, z1, u, parameter, z2):
    """Zero at the true z2."""
    if family == "student":
        t1, t2 = t_quantile(z1, parameter), t_quantile(z2, parameter)
        scale = mp.sqrt((parameter + t1**2) * (1 - mp.mpf(0.6) ** 2) / (parameter + 1))
        return t_cdf((t2 - 0.6 * t1) / scale, parameter + 1) - mp.ncdf(u)
    return conditional(family, mp.ncdf(z1), mp.ncdf(z2), parameter) - mp.ncdf(u)


def digits(family, parameter):
    return mp.workdps(80 + (int(abs(parameter)) // 2 if family == "frank" else 0))


@pytest.mark.parametrize("family", THETAS)
def test_the_true_quantile_lies_within_1e_11(family):
    for theta in THETAS[family]:
        found = np.asarray(exact_and_quick(family, *GRID, theta)[0])
        with digits(family, theta):
            for (z1, u), z2 in zip(CORNERS, found, strict=False):
                below, above = (equation(family, z1, u, mp.mpf(theta), z2 + step) for step in (-1e-11, 1e-11))
                assert below < 0 < above, (theta, z1, u)


@pytest.mark.slow
def test_the_true_student_quantile_lies_within_1e_8():
    for dof in (1.0, 4.0, 300.0):
        exact, quick = np.asarray(exact_and_quick("student", *GRID, dof))
        assert abs(exact - quick)[np.hypot(*GRID) < 8.01].max() < 1e-6
        with mp.workdps(50):
            for (z1, u), z2 in zip(CORNERS, exact, strict=False):
                if z1:
                    below, above = (equation("student", z1, u, mp.mpf(dof), z2 + step) for step in (-1e-8, 1e-8))
                    assert below < 0 < above, (dof, z1, u)


@pytest.mark.parametrize("family", THETAS)
@given(share=st.floats(0, 1))
def test_draws_follow_the_exact_map_which_rises_in_u(family, share):
    theta = (family in ("gumbel", "joe")) + 10 ** (-12 + 14.99 * share**0.5)
    exact, quick = np.asarray(exact_and_quick(family, *GRID, theta))
    assert abs(exact - quick)[np.hypot(*GRID) < 8.01].max() < 1e-7
    assert (np.diff(exact[len(CORNERS) :].reshape(81, 81)) > 0).all()


def true_derivatives(family, point, z2):
    """The gradient and the Hessian of the root, by the implicit function theorem."""
    at = [mp.mpf(x) for x in (*point, z2)]
    units = np.eye(4, dtype=int)

    def partial(orders):
        return mp.diff(functools.partial(equation, family), at, tuple(orders.tolist()), h=mp.mpf(10) ** -12)

    first = np.array([partial(unit) for unit in units])
    upper = {(i, j): partial(units[i] + units[j]) for i in range(4) for j in range(i, 4)}
    second = np.array([[upper[min(i, j), max(i, j)] for j in range(4)] for i in range(4)])
    gradient = -first[:3] / first[3]
    along = np.vstack([np.eye(3), gradient])
    return gradient.astype(float), (-along.T @ second @ along / first[3]).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "parameters"),
    [("clayton", (0.01, 50)), ("frank", (-40, 0.01)), ("gumbel", (1.001, 50)), ("joe", (1.001, 50)), ("student", (3,))],
)
def test_first_and_second_derivatives(family, parameters):
    function = functools.partial(second_score, family)
    derivatives = jax.jit(lambda point: (function(point), jax.grad(function)(point), jax.hessian(function)(point)))
    tolerance = 1e-4 if family == "student" else 1e-6
    for parameter in parameters:
        for z1, u in [(7.9, -1.0), (-7.9, 1.1)] + [(-8, -8), (8, 8), (0, 0), (0.3, -8)] * (family != "student"):
            point = np.array([z1, u, parameter], float)
            z2, *found = derivatives(point)
            with digits(family, parameter):
                for ours, truth in zip(found, true_derivatives(family, point, float(z2)), strict=True):
                    np.testing.assert_allclose(ours, truth, rtol=tolerance, atol=tolerance / 100)
        for far in itertools.product([-300.0, -20.0, 0.0, 20.0, 300.0], repeat=2):
            assert all(np.isfinite(part).all() for part in derivatives(np.array([*far, parameter]))), far


@pytest.mark.parametrize("family", THETAS)
def test_the_density_is_the_slope_of_the_conditional(family):
    for theta, (z1, z2) in itertools.product(THETAS[family][-3:-1], CORNERS):
        with digits(family, theta):
            p1, p2 = mp.ncdf(-z1), mp.ncdf(z2)
            truth = mp.log(mp.diff(functools.partial(conditional, family, p1, theta=mp.mpf(theta)), p2))
        assert rb.Copula(family, theta=theta, rotation=90)._log_density(z1, z2) == pytest.approx(float(truth), abs=1e-8)


def test_kendalls_tau():
    for theta in (0.05, 4.73, 34.0, 500.0):
        debye = mp.quad(lambda t: t / mp.expm1(t), [0, min(theta, 5), theta]) / theta
        assert rb.Copula("frank", theta=-theta).tau == pytest.approx(float(4 / theta * (1 - debye) - 1), abs=1e-12)
    assert rb.Copula("joe", theta=2).tau == pytest.approx(2 - np.pi**2 / 6, abs=1e-12)
    assert rb.Copula("clayton", theta=2, rotation=270).tau == -0.5
    assert rb.Copula("gumbel", tau=0.75).theta == 4
    assert rb.Copula("student", rho=0.5, dof=3).tau == pytest.approx(1 / 3)
    for family, tau in itertools.product(THETAS, (0.0, 0.3, 0.995)):
        theta = rb.Copula(family, tau=-tau, rotation=90).theta
        assert rb.Copula(family, theta=theta).tau == pytest.approx(tau, abs=1e-11)
