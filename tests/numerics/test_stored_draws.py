import jax
import numpy as np
import pytest

from jaxrbdo.numerics import draws
from jaxrbdo.reliability.sampling.normal_draws import standard_normals

KEY = draws.key_from(2**63 + 12345)
LAST_BIT = 1e-6  # of a float32 normal, which depends on where the compiler fuses a product with a sum


@pytest.mark.parametrize(("count", "variables"), [(1, 1), (4, 2), (256, 5)])
def test_stored_normals_are_the_normals(count, variables):
    stored, plain = (
        jax.jit(normals, static_argnums=(2, 3))(KEY, 2**33, count, variables)
        for normals in (draws.stored_normals, draws.normals)
    )
    np.testing.assert_allclose(stored, plain, rtol=0, atol=LAST_BIT)


@pytest.mark.parametrize("label", [0, 7, 0xFFFE, 2**32 - 1, 2**32 + 5, -1])
def test_a_substream_is_the_same_in_a_kernel(label):
    np.testing.assert_array_equal(draws.substream(KEY, label), jax.jit(draws.substream)(KEY, label), strict=True)


@pytest.mark.parametrize("size", [5, 8192, 8193, 20_000])
def test_standard_normals_are_the_same_in_a_kernel(size):
    in_kernel = jax.jit(lambda key: standard_normals(key, size))(KEY)
    np.testing.assert_allclose(standard_normals(KEY, size), in_kernel, rtol=0, atol=LAST_BIT)
