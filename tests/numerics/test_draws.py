import jax
import numpy as np
import pytest
from scipy import stats

from jaxrbdo.numerics import draws
from jaxrbdo.numerics.special import quick_log_minus_log_ndtr

normals = jax.jit(draws.normals, static_argnums=(2, 3))
KEY = draws.key_from(7)


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [  # The known answers of Random123 (Salmon et al. 2011)
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, answer):
    arguments = np.array(key, np.uint32), *np.array(counter, np.uint32)[:, None]
    for threefry in (draws.threefry, jax.jit(draws.threefry)):
        assert tuple(np.ravel(threefry(*arguments))) == answer


def test_box_muller_matches_float64():
    a, b = np.random.default_rng(0).integers(0, 2**32, (2, 200_000), dtype=np.uint32)
    a[:4], b[:4] = [0, 1, 2**31, 1000], [0, 2**31, 2**30, 2**32 - 1]
    radius = np.sqrt(-2 * np.log((a + 0.5) / 2**32)) * np.where(b >> 31, -1, 1)
    angle = (b << 1).view(np.int32) * np.pi / 2**32
    ours, away_from_zero = np.array(jax.jit(draws.box_muller)(a, b)), abs(radius) > 0.05
    assert np.abs(ours - radius * [np.cos(angle), np.sin(angle)])[:, away_from_zero].max() < 3e-6
    assert ours[0, 0] == pytest.approx(6.7637, abs=1e-4)


def test_extreme_words_give_finite_draws():
    words = np.array([0, 2**32 - 1], np.uint32)
    assert np.isfinite(jax.jit(draws.box_muller)(words, words)).all()


def test_moments_shape_and_tails():
    z = np.ravel(normals(KEY, 0, 2**20, 16))
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(z**power if power < 3 else z * z * z ** (power - 2)) - mean) < 4 * np.sqrt(variance / z.size)
    assert stats.kstest(z[: 2**20], "norm").pvalue > 1e-3
    for level in (2, 3, 4, 4.5):
        expected = z.size * stats.norm.sf(level)
        assert abs(np.sum(z > level) - expected) < 4 * np.sqrt(expected)
        assert abs(np.sum(z < -level) - expected) < 4 * np.sqrt(expected)


def test_independence_across_variables_chunks_seeds_and_streams():
    count = 2**16
    keys = [KEY, draws.key_from(8), draws.key_from(7 + 2**32), draws.substream(KEY, 1), draws.substream(KEY, 2)]
    blocks = [normals(key, 0, count, 5) for key in keys] + [normals(KEY, first, count, 5) for first in (count, 2**32)]
    z = np.concatenate(blocks)
    z = np.concatenate([z, np.roll(z[:5], 1, axis=1)])
    for feature in (z, z * z):  # the two normals of a pair share a radius, which squares would expose
        assert np.abs(np.corrcoef(feature) - np.eye(len(z))).max() < 4.7 / np.sqrt(count)


def test_a_sample_depends_on_its_index_alone():
    np.testing.assert_array_equal(normals(KEY, 0, 64, 3)[:, 32:], normals(KEY, 32, 32, 3))


def test_uniforms():
    v = np.ravel(draws.uniforms(KEY, 0, 2**15, 2))
    assert stats.kstest(v, "uniform").pvalue > 1e-3
    assert len(np.unique(v)) == v.size


def test_an_int_seed_and_its_keys_agree():
    for seed in (np.int64(7), jax.random.key(7), jax.random.PRNGKey(7), jax.numpy.array(7)):
        np.testing.assert_array_equal(draws.key_from(seed), KEY)


def test_the_table_for_extreme_value_draws_matches_scipy():
    z = np.linspace(-9.9, 9.9, 20_001)
    truth = np.log(-stats.norm.logcdf(z))
    assert np.asarray(jax.jit(quick_log_minus_log_ndtr)(z)) == pytest.approx(truth, abs=1e-10, rel=0)
