import json

import jax.numpy as jnp
import numpy as np
import pytest
from cases import sized

import jaxrbdo as rb

# Safe where cos(x) > 0. At beta 2 that leaves pi/2 - 0.2 on each side of a multiple of 2 pi.
WAVES = rb.Problem(
    {"x": rb.Normal(rb.Design(2, 20, 19), 0.1)}, lambda x: jnp.cos(x), objective=lambda x: x, target_beta=2
)
OPTIMA = 2 * np.pi * np.arange(1, 4) - np.pi / 2 + 0.2


@pytest.mark.parametrize("method", [rb.PMA(), None], ids=repr)
def test_the_distinct_optima_are_ranked(method):
    optima = rb.multistart(WAVES, method, starts=12)
    np.testing.assert_allclose([solution.objective for solution in optima], OPTIMA, atol=1e-3)
    assert sum(optima.counts) + optima.failures == 12 and optima[0].meets_target
    assert optima.ranges["g"] == pytest.approx((-1, 1))
    assert json.loads(json.dumps(optima.to_dict()))["solutions"][0]["design"] == {"x": optima[0].design["x"]}
    assert "Distinct optima: 3" in str(optima)


def test_a_variable_that_the_optimum_leaves_free_makes_no_new_optima(side_impact):
    optima = rb.multistart(side_impact, rb.Deterministic(), starts=4, verify=False)
    assert [solution.objective for solution in optima] == pytest.approx([23.191149])
    # The lower rib's response is monotone in each variable.
    expected = (32 - 46.36 + 9.9 * 0.5 + 12.9 * 0.5 * 0.192, 32 - 46.36 + 9.9 * 1.5 + 12.9 * 1.5 * 0.345)
    assert optima.ranges["rib_l"] == pytest.approx(expected)


def test_narrowed_bounds():
    optima = rb.multistart(sized().replace(objective=lambda R: -R), rb.PMA(), starts=2, narrow=2, verify=False)
    assert optima.bounds["R"] == pytest.approx((60, 320))
    assert optima[0].design["R"] == pytest.approx(320)
    with pytest.raises(rb.ProblemError, match="leaves nothing between the bounds of 'R'"):
        rb.multistart(sized(), narrow=9)


def test_a_limit_state_that_is_never_safe_stops_the_search():
    with pytest.raises(rb.InfeasibleError, match="'g' fails at the means everywhere") as caught:
        rb.multistart(sized(upper=90.0), rb.PMA())
    assert (caught.value.result.failures, caught.value.result.ranges["g"]) == (1, pytest.approx((-50, -10)))
