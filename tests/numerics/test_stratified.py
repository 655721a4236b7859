import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import row, standard
from course_report import course_problem
from scipy import special, stats

import jaxrbdo as rb
from jaxrbdo.numerics import draws, stratified
from jaxrbdo.numerics.stratified import REPLICATES, Stratified

KINDS = ["latin", "sobol"]
SIZE = 2**14
KEY = draws.key_from(0)
_normals = jax.jit(lambda plan, first: plan.normals(KEY, first, SIZE, 2))


def normals(plan, first=0):
    return np.asarray(_normals(plan, np.int64(first)), float)


def is_stratified(u):
    """One point in each of as many equally likely cells, up to float32's rounding."""
    count = u.shape[-1]
    return np.all(abs(np.sort(special.ndtr(u)) * count - np.arange(count) - 0.5) < 0.501)


def regions(plane=4.0, corners=2.5, root=99.0):
    """One structure for every test: a plane, four separate regions, and a response that can be NaN."""
    return standard(lambda u: jnp.array([plane - u[0] - u[1], corners - abs(u).max(), jnp.sqrt(root + u[0])]))


EXACT = np.array([2.338867e-3, 1 - (1 - 2 * stats.norm.sf(2.5)) ** 2])


@pytest.mark.parametrize("samples", [16, 37, 1000, 8200, SIZE])
def test_each_replicate_is_a_latin_hypercube(samples):
    u = normals(Stratified.of("latin", 2, samples, samples))[:, :samples]
    assert all(is_stratified(u[:, replicate::REPLICATES]) for replicate in range(REPLICATES))


def test_a_later_stage_is_a_hypercube_whose_variables_are_independent():
    u = normals(Stratified.of("latin", 2, SIZE, 2 * SIZE + 11_111), 2 * SIZE)[:, :11_111]
    assert is_stratified(u[:, 3::REPLICATES])
    assert stats.chi2_contingency(np.histogram2d(*special.ndtr(u), bins=16)[0]).pvalue > 1e-3


def test_scrambled_sobol_points_are_a_net():
    for u in special.ndtr(normals(Stratified.of("sobol", 2, SIZE, SIZE))).reshape(2, -1, REPLICATES).T[:3]:
        for bits in range(11):
            assert np.all(np.histogram2d(*u.T, bins=(2**bits, 2 ** (10 - bits)), range=[(0, 1)] * 2)[0] == 1)


def test_direction_numbers_give_scipys_points():
    directions = stratified._reversed(stratified._sobol_directions(40))
    gray = 777 ^ (777 >> 1)
    point = np.bitwise_xor.reduce(directions[[bit for bit in range(10) if gray >> bit & 1]]) / 2**32
    np.testing.assert_array_equal(point, stats.qmc.Sobol(40, scramble=False).random(1024)[777])


@pytest.mark.parametrize("kind", KINDS)
def test_no_draws_repeat_past_two_to_the_32(kind):
    plan = Stratified.of(kind, 2, 2**40, 2**40)
    assert all(np.mean(normals(plan) == normals(plan, first)) < 0.01 for first in (2**28, 2**32, 2**36))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("samples", [1, 15, 4097, 12_345])
def test_counts_are_exact(kind, samples):
    u = normals(Stratified.of(kind, 2, samples, samples))[:, :samples]
    result = rb.analyze(regions(0.5), rb.MonteCarlo(samples, draws=kind))
    assert (result.pf["g"][0], result.evaluations) == (np.mean(u.sum(axis=0) >= 0.5), samples)
    low, high = result.interval["g"]
    assert np.all((low <= result.pf["g"]) & (result.pf["g"] <= high) & (low < high))
    assert high[2] > min(3 / samples, 0.9)
    assert result.status["g"].code[2] != 0


@pytest.mark.parametrize("kind", KINDS)
def test_a_target_cov_is_reached_sooner_than_by_independent_draws(kind):
    with pytest.warns(rb.ReliabilityWarning, match=r"16% were NaN, as at u=\[\s*-[1-6]"):
        result = rb.analyze(regions(0.0, 1.0, 1.0), rb.MonteCarlo(cov=0.002, draws=kind))
    assert np.all(result.cov["g"] <= 0.002)
    assert result.evaluations < 0.5 * 0.84 / 0.16 / 0.002**2
    np.testing.assert_allclose(result.pf["g"], [0.5, 1 - 0.6826895**2, 0.1586553], rtol=0.008)
    with pytest.warns(rb.ReliabilityWarning, match="sample limit"):
        assert rb.analyze(regions(), rb.MonteCarlo(20_001, cov=0.002, draws=kind)).evaluations == 20_001


def test_bad_settings_are_refused():
    with pytest.raises(rb.ProblemError, match="draws must be one of"):
        rb.MonteCarlo(draws="halton")
    with pytest.raises(rb.ProblemError, match=re.escape("at most 21,201")):
        rb.analyze(standard(lambda u: u[0], 21_202), rb.MonteCarlo(draws="sobol"))


@pytest.mark.parametrize(
    ("modified", "exact", "printed"),
    [(False, [1, 0.95044039], [1, 0.9503]), (True, [0.93244102, 0.92325536], [0.9324, 0.9224])],
)
def test_the_course_reports_monte_carlo_table(modified, exact, printed):
    reliability = row(rb.analyze(course_problem(modified), rb.MonteCarlo(1e6)).reliability)
    np.testing.assert_allclose(reliability, exact, atol=8e-4)  # three standard errors: ours, then the report's
    np.testing.assert_allclose(reliability, printed, atol=2.5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["random", *KINDS])
@pytest.mark.parametrize("samples", [2000, 30_000])
def test_intervals_cover_the_truth(kind, samples):
    problem, method = regions(), rb.MonteCarlo(samples, draws=kind)
    ends = np.array([rb.analyze(problem, method, seed=seed).interval["g"] for seed in range(200)])[:, :, :2]
    coverage = np.mean((ends[:, 0] <= EXACT) & (ends[:, 1] >= EXACT), axis=0)
    print(kind, samples, coverage)
    assert np.all(coverage > 0.905)  # three standard errors below 95%
    assert samples < 30_000 or np.all(coverage < 0.996)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_thousand_variables_under_jit(kind):
    def analysis(beta):
        problem = standard(lambda u: beta - u.sum() / 1000**0.5, 1000)
        return rb.analyze(problem, rb.MonteCarlo(cov=0.03, draws=kind))

    result = jax.jit(analysis)(1.0)
    assert result.converged
    assert result.pf["g"] == pytest.approx(stats.norm.sf(1), rel=4 * float(result.cov["g"]))
