"""The plot of a distribution."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrbdo as rb


@pytest.mark.slow
def test_it_shows_the_density_and_the_atoms_under_a_label_that_stays_text():
    figure = Figure()
    ax = rb.plot.distribution(
        {r"$\bad{": rb.Mixture([0.0, rb.Normal(5, 1)], [0.9, 0.1]), "$x$": stats.Normal()}, ax=figure.subplots()
    )
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, 0.1 * stats.norm.pdf(x, 5), atol=1e-12)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_xydata(), [[0, 0.9]], atol=1e-9)
    assert ax.get_legend().get_texts()[1].get_text() == r"\$x\$"


def test_it_refuses_an_array_of_variables():
    with pytest.raises(rb.ProblemError, match="of one variable for 'x'"):
        rb.plot.distribution({"x": rb.Normal([0, 1], 1)})
