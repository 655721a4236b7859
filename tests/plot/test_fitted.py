import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrbdo as rb

pytestmark = pytest.mark.filterwarnings("ignore::jaxrbdo.ReliabilityWarning")
PAIRS = np.random.default_rng(0).multivariate_normal([10, 20], [[1, 0.6], [0.6, 1]], 30)


def test_a_normal_is_a_straight_line_that_reaches_the_tail_and_names_stay_text():
    values = PAIRS[:, 0]
    figure = Figure()
    density, probability = rb.plot.fit(rb.fit({r"$\bad{$": values}, rb.Normal), ax=figure.subplots(1, 2))
    figure.savefig(io.BytesIO(), format="svg")
    points, line = probability.lines
    assert points.get_ydata() == pytest.approx(stats.norm.ppf((np.arange(30) + 0.5) / 30))
    x, z = line.get_data()
    assert z[abs(z) < 5] == pytest.approx((x[abs(z) < 5] - values.mean()) / values.std(), abs=1e-5)
    assert z.min() < -3.7 < 3.7 < z.max()
    heights, edges, _ = density.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_two_columns_take_three_axes_or_one():
    result = rb.fit(PAIRS, rb.Normal)
    panels = rb.plot.fit(result, ax=Figure().subplots(1, 3))
    assert [ax.get_xlabel() for ax in panels] == ["x1", "x2", "normal score of x1"]
    assert rb.plot.fit(result, ax=Figure().add_subplot()).get_title().startswith("Copula")
    with pytest.raises(rb.ProblemError, match="one, or 3"):
        rb.plot.fit(result, ax=Figure().subplots(1, 2))
