"""Fits of one column, against closed forms, SciPy and published cases."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxrbdo as rb
from jaxrbdo.fitting import goodness
from jaxrbdo.fitting.empirical import empirical

# Annual maximum sea levels at Port Pirie, in metres (Coles 2001, An Introduction to Statistical Modeling of Extreme
# Values).
PORT_PIRIE = 0.01 * np.fromstring(
    "403 383 365 388 401 408 418 380 436 396 398 469 385 396 385 393 375 363 357 425 397 405 424 422 373 437 406 371 "
    "396 406 455 379 389 411 385 386 386 421 401 411 424 396 421 374 385 388 366 411 371 418 390 378 391 372 400 366 "
    "362 433 455 375 408 390 388 394 433",
    sep=" ",
)
# From SciPy's tests of censored fits.
FAILED = np.array([3, 5, 8, 15, 21, 22, 23, 26, 28, 29, 32, 35, 40.0])
RUN_OUTS = np.array([6, 10, 11, 20, 24, 27, 33.0])
LIVES = stats.CensoredData(FAILED, right=RUN_OUTS)
COUPONS = np.array([372, 391, 358, 402, 377, 385, 366, 395, 381, 349, 388, 374.0])

ignoring_doubts = pytest.mark.filterwarnings("ignore::jaxrbdo.ReliabilityWarning")


def test_port_pirie_has_the_published_gev_and_aic_prefers_the_gumbel():
    with pytest.warns(rb.ReliabilityWarning, match=r"disagree in the tail: a value above 5\.66.*Gumbel.*genextreme"):
        result = rb.fit(PORT_PIRIE, [stats.genextreme, rb.Gumbel])
    gumbel, gev = result.candidates
    assert (result.family, result.aic) == ("Gumbel", pytest.approx(4 - 2 * 4.21768, abs=1e-4))
    assert gumbel.parameters == pytest.approx({"location": 3.869444, "scale": 0.194889}, abs=1e-6)
    assert gev.parameters == pytest.approx({"c": 0.05011, "loc": 3.87475, "scale": 0.198044}, abs=1e-5)
    assert np.square(list(gev.standard_errors.values())) == pytest.approx([0.009654, 0.000780, 0.000410], rel=1e-3)
    assert gev.log_likelihood == pytest.approx(4.33906, abs=1e-5)
    assert gev.distribution.quantile([0.9, 0.99]) == pytest.approx([4.2962, 4.6884], abs=1e-4)
    assert gev.distribution.cdf(4.6884) == pytest.approx(0.99, abs=1e-5)


@ignoring_doubts
def test_run_outs_give_the_published_weibull():
    weibull, lognormal = rb.fit(LIVES, ["lognormal", "Weibull"]).candidates
    assert weibull.parameters == pytest.approx({"shape": 2.149375, "scale": 28.99635}, rel=1e-6)
    assert lognormal.parameters == pytest.approx({"mu": 3.141169, "sigma": 0.804426}, rel=1e-6)
    assert [weibull.log_likelihood, lognormal.log_likelihood] == pytest.approx([-54.11185, -56.80001], abs=1e-5)
    assert np.isnan(weibull.p_value)


def test_every_kind_of_censoring_agrees_with_scipy():
    data = stats.CensoredData(COUPONS[:6], left=[360, 365], right=[390], interval=[[370, 380], [380, 400]])
    assert list(rb.fit(data, rb.Gumbel).parameters.values()) == pytest.approx(stats.gumbel_r.fit(data), rel=1e-5)


@ignoring_doubts
@pytest.mark.parametrize(
    ("family", "truth", "fixed"),
    [
        (rb.Normal, stats.norm(3, 2), {}),
        (rb.Lognormal, stats.lognorm(0.4, 0, 5), {"floc": 0}),
        (rb.Gumbel, stats.gumbel_r(3, 2), {}),
        (rb.GumbelMin, stats.gumbel_l(3, 2), {}),
        (rb.Weibull, stats.weibull_min(0.8, 0, 5), {"floc": 0}),
        (rb.Frechet, stats.invweibull(4, 0, 5), {"floc": 0}),
        pytest.param(rb.Gamma, stats.gamma(0.6, 0, 5), {"floc": 0}, marks=pytest.mark.slow),
        (rb.Exponential, stats.expon(0, 5), {"floc": 0}),
        pytest.param(rb.Beta, stats.beta(2, 5), {"floc": 0, "fscale": 1}, marks=pytest.mark.slow),
        pytest.param(rb.StudentT, stats.t(3, 1, 2), {}, marks=pytest.mark.slow),
        (rb.Uniform, stats.uniform(1, 2), {}),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_each_of_our_families_agrees_with_scipy(family, truth, fixed):
    values = truth.rvs(40, random_state=1)
    expected = truth.dist(*truth.dist.fit(values, **fixed))
    result = rb.fit(values, family)
    assert type(result.distribution) is family
    assert result.log_likelihood >= expected.logpdf(values).sum() - 1e-5
    assert result.distribution.quantile([0.05, 0.9]) == pytest.approx(expected.ppf([0.05, 0.9]), rel=1e-3)


@pytest.mark.slow
@ignoring_doubts
def test_a_triangular_is_at_least_as_likely_as_scipys():
    values = stats.triang.rvs(0.4, 1, 2, size=40, random_state=1)
    result = rb.fit(values, rb.Triangular)
    assert np.log(result.distribution.pdf(values)).sum() == pytest.approx(result.log_likelihood)
    assert result.log_likelihood >= -stats.triang.nnlf(stats.triang.fit(values), values)


def test_a_normal_has_the_textbook_standard_errors():
    result = rb.fit(COUPONS, rb.Normal)
    std = COUPONS.std()
    assert result.parameters == pytest.approx({"mean": COUPONS.mean(), "std": std}, rel=1e-7)
    assert result.standard_errors == pytest.approx({"mean": std / 12**0.5, "std": std / 24**0.5}, rel=1e-3)


@pytest.mark.slow
@ignoring_doubts
@settings(max_examples=4)
@given(st.floats(-0.5, 0.3), st.integers(-9, 11), st.integers(0, 1000))
def test_the_gev_is_found_in_any_units(shape, exponent, seed):
    unit = 10.0**exponent
    values = stats.genextreme.rvs(shape, 50, 2, size=60, random_state=seed)
    from_the_truth = stats.genextreme.fit(values, shape, loc=50, scale=2)
    found = rb.fit(values * unit, "gev").parameters
    assert [found["c"], found["loc"] / unit, found["scale"] / unit] == pytest.approx(from_the_truth, abs=2e-3)


@ignoring_doubts
@settings(max_examples=3)
@given(st.integers(-9, 11), st.integers(0, 1000))
def test_units_change_neither_the_ranking_nor_the_test(exponent, seed):
    values = np.random.default_rng(seed).gamma(8, size=15)
    plain, scaled = (rb.fit(values * unit, [rb.Gumbel, rb.Gamma]).to_dataframe() for unit in (1, 10.0**exponent))
    assert list(scaled.index) == list(plain.index)
    assert np.ptp(scaled.aic - plain.aic) < 1e-6
    assert list(scaled.p_value) == pytest.approx(list(plain.p_value), abs=0.005)


@ignoring_doubts
def test_the_p_value_allows_for_fitted_parameters():
    values = np.random.default_rng(5).gamma(16, size=150)
    result = rb.fit(values, rb.Normal)
    expected = stats.goodness_of_fit(stats.norm, values, n_mc_samples=4999, rng=0).pvalue
    assert 0.005 < expected < 0.5
    assert result.p_value == pytest.approx(expected, abs=3 * (expected / goodness.SAMPLES) ** 0.5)
    assert rb.fit(values, rb.Normal).p_value == result.p_value


@pytest.mark.slow
@ignoring_doubts
@pytest.mark.parametrize(("family", "truth"), [(rb.Weibull, stats.weibull_min(3)), (rb.Gamma, stats.gamma(2))])
def test_p_values_are_uniform_under_the_true_family(family, truth):
    found = [rb.fit(truth.rvs(15, random_state=k), family, seed=k).p_value for k in range(70)]
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_a_wrong_family_is_rejected_and_a_clear_winner_raises_no_doubt():
    values = np.random.default_rng(0).gumbel(100, 20, 1500)
    assert rb.fit(values).family == "Gumbel"
    with pytest.warns(rb.ReliabilityWarning, match="rejects Normal"):
        rb.fit(values, rb.Normal)


def test_the_predictive_of_a_normal_is_that_of_en_1990():
    factor = (COUPONS.mean() - rb.fit(COUPONS, rb.Normal).predictive.quantile(0.05)) / COUPONS.std(ddof=1)
    assert factor == pytest.approx(stats.t.isf(0.05, 11) * (13 / 12) ** 0.5, rel=1e-8)


def test_the_predictive_of_a_lognormal_is_a_variable_with_the_exact_pf():
    logs = np.log(COUPONS)
    exact = stats.t(11, logs.mean(), logs.std(ddof=1) * (13 / 12) ** 0.5)
    strength = rb.fit(COUPONS, rb.Lognormal).predictive
    assert strength.quantile([1e-9, 0.05]) == pytest.approx(np.exp(exact.ppf([1e-9, 0.05])), rel=1e-8)
    result = rb.analyze(rb.Problem({"R": strength}, lambda R: R - 280), rb.FORM())
    assert result.pf["g"] == pytest.approx(exact.cdf(np.log(280)), rel=1e-4)


@ignoring_doubts
def test_a_predictive_too_wide_for_moments_has_none():
    assert np.isinf(rb.fit(COUPONS[:3], rb.Lognormal).predictive._data["moments"]).all()


@pytest.mark.parametrize("run_outs", [RUN_OUTS, RUN_OUTS[:0]], ids=["censored", "exact"])
def test_the_predictive_of_a_weibull_agrees_with_its_integral_over_the_shape(run_outs):
    """The scale can be integrated out in closed form."""
    lives = np.append(FAILED, run_outs) / 25
    count = len(FAILED)

    def survival(life):
        def weight(k):
            return k ** (count - 2) * np.prod(FAILED / 25) ** k * (np.sum(lives**k) + (life / 25) ** k) ** -count

        return integrate.quad(weight, 0, 15, epsabs=0, epsrel=1e-12)[0]

    p = np.array([1e-6, 0.05, 0.5, 0.99, 1 - 1e-6])
    quantiles = rb.fit(stats.CensoredData(FAILED, right=run_outs), rb.Weibull).predictive.quantile(p)
    found = stats.norm.isf([survival(life) / survival(0) for life in quantiles])
    assert found == pytest.approx(stats.norm.ppf(p), abs=1e-3)


@ignoring_doubts
def test_the_predictive_of_an_exponential_is_a_lomax():
    p = [1e-6, 0.3, 1 - 1e-6]
    expected = stats.lomax.ppf(p, len(FAILED), scale=FAILED.sum())
    assert rb.fit(FAILED, rb.Exponential).predictive.quantile(p) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_predictive_of_a_gev_agrees_with_a_plain_grid():
    axes = np.linspace(-0.9, 0.6, 76), np.linspace(3.7, 4.05, 41), np.geomspace(0.11, 0.4, 41)
    grid = [axis.ravel() for axis in np.meshgrid(*axes)]
    weights = np.exp(sum(stats.genextreme.logpdf(level, *grid) for level in PORT_PIRIE))
    levels = rb.fit(PORT_PIRIE, "genextreme").predictive.quantile([0.01, 0.99, 0.9999])
    found = [np.average(stats.genextreme.sf(level, *grid), weights=weights) for level in levels]
    assert found == pytest.approx([0.99, 0.01, 1e-4], rel=0.01)


def test_a_bound_on_a_value_is_warned_of_and_has_no_predictive():
    with pytest.warns(rb.ReliabilityWarning, match="no smooth peak"):
        result = rb.fit(COUPONS, rb.Uniform)
    assert np.isnan([result.p_value, *result.standard_errors.values()]).all()
    with pytest.raises(rb.ProblemError, match="no predictive"):
        _ = result.predictive


def test_an_infinite_likelihood_does_not_win():
    values = 10 + np.random.default_rng(0).weibull(0.6, 25)
    with pytest.raises(rb.ProblemError, match="no maximum"):
        rb.fit(values, stats.weibull_min)


@ignoring_doubts
def test_families_that_cannot_take_the_values_are_left_out():
    result = rb.fit(COUPONS - 360)
    assert {own.family for own in result.candidates} == {"Normal", "Gumbel"}
    assert "Left out: Weibull takes only positive values, and -2 (row 3" in str(result)
    with pytest.warns(rb.ReliabilityWarning, match="leaves a family out: Lognormal"):
        rb.fit(COUPONS - 360, [rb.Normal, rb.Lognormal])


@pytest.mark.parametrize(
    ("values", "families", "message"),
    [
        ([], None, "no values"),
        (stats.CensoredData([]), None, "no values"),
        ([5.0] * 9, None, "constant, all 5"),
        ([5.0], None, "too few values"),
        ([1, 2, 4], "gev", "too few values: genextreme needs at least 4"),
        ([1, 2, np.nan, 4], None, r"row 3 of the data\) must be finite"),
        (pd.Series([1, None, 4, 5], name="fy"), None, "'fy'.*row 2"),
        (["a", "b", "c"], None, "must be a number"),
        ([3, 1, 0, 2], rb.Lognormal, r"only positive values, and 0 \(row 3"),
        ([0.2, 0.5, 1.5], rb.Beta, "between 0 and 1"),
        (stats.CensoredData(right=[1, 2, 3]), None, "every value is censored"),
        (np.arange(100_001), None, "the limit is 100,000"),
        (np.ones((5, 3)), None, "shape"),
        ({"a": [1], "b": [1], "c": [1]}, None, "one column or two"),
        ("coupons.csv", None, "read_table"),
        (COUPONS, "weibul", "Did you mean 'Weibull'"),
        (COUPONS, rb.Normal(0, 1), "without its parameters"),
        (COUPONS, stats.poisson, "cannot fit 'poisson'"),
        (COUPONS, rb.TruncatedNormal, "cannot fit 'TruncatedNormal'"),
        (COUPONS, [], "empty"),
    ],
)
def test_the_cause_of_a_refusal_is_named(values, families, message):
    with pytest.raises(rb.ProblemError, match=message):
        rb.fit(values, families)


@ignoring_doubts
def test_a_result_is_text_html_json_a_frame_and_a_pickle():
    result = rb.fit(pd.Series(COUPONS, name="<b>fy\x1b"), [rb.Weibull, "logistic"])
    assert "\x1b" not in str(result)
    assert "<b>" not in result._repr_html_()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["candidates"][0]["parameters"] == result.parameters
    assert result.to_dataframe().loc[result.family, "aic"] == result.aic
    median = result.predictive.quantile(0.5)
    assert pickle.loads(pickle.dumps(result)).predictive.quantile(0.5) == median


def test_the_empirical_distribution_of_run_outs_is_kaplan_and_meiers():
    found = empirical(rb.fit(LIVES, rb.Weibull)._estimate.data)
    assert np.cumsum(found.mass) == pytest.approx(stats.ecdf(LIVES).cdf.evaluate(FAILED), abs=1e-6)


def test_binned_values_are_plotted_at_their_edges():
    bins = [[0, 1]] * 2 + [[1, 2]] * 5 + [[2, 4]] * 3
    found = empirical(rb.fit(stats.CensoredData(interval=bins), rb.Normal)._estimate.data)
    assert found.plotting_positions() == pytest.approx([0.2, 0.7, 1])
    assert found.histogram(np.arange(5.0)) == pytest.approx([0.2, 0.5, 0.15, 0.15])
