"""Random draws that are a pure function of (key, sample index, variable).

The generator is Threefry-2x32 with 20 rounds (Salmon et al. 2011), as in `jax.random`, but unrolled and with
both output words used. Normals come from Box-Muller in float32 on polynomial log, sine and cosine, which
vectorise where XLA's own do not. They are accurate to about 1e-6 and end at 6.76 standard deviations:
crude sampling would meet that edge once in 1e10 draws, and the rare-event samplers add them to a float64
centre or state, so no part of the space is out of their reach.
"""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..errors import ProblemError
from .backend import Array, is_traced, to_host
from .kernels import computed_once

# The 64-bit counter holds the sample's index and the index of a pair of variables.
_PAIR_BITS = 20
MOST_SAMPLES = 2 ** (64 - _PAIR_BITS) - 2**32  # the top of the range is left to `substream`
MOST_VARIABLES = 2 ** (_PAIR_BITS + 1)

_LANES = 16  # words in the widest vector instruction
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_u32 = np.uint32
_f32 = np.float32


def key_from(seed: Any) -> Array:
    """Two uint32 words from an int or a JAX key, the same for `n` as for `jax.random.key(n)`."""
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and -(2**63) <= int(seed) < 2**64:
        return np.array(divmod(int(seed) % 2**64, 2**32), _u32)
    if isinstance(seed, jax.Array | np.ndarray):
        if seed.shape == () and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
            return to_host(jax.random.key_data(seed))[-2:]
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return to_host(jax.random.key_data(jax.random.key(seed, impl="threefry2x32")))
        if seed.shape == (2,) and seed.dtype == _u32:
            return to_host(seed)
    raise ProblemError(f"seed must be one integer of at most 64 bits or one JAX key, not {seed!r}.")


def threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Encrypt the counter (a, b). It takes NumPy arrays as well as JAX's."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _u32(0x1BD11BDA))
    a = a + schedule[0]
    b = b + schedule[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = ((b << _u32(bits)) | (b >> _u32(32 - bits))) ^ a
        a = a + schedule[block % 3]
        b = b + schedule[(block + 1) % 3] + _u32(block)
    return a, b


def _threefry_of_ints(key: list[int], a: int, b: int) -> tuple[int, int]:
    """`threefry` for one counter, in Python's integers, which are several times quicker than NumPy's for so little."""
    word = 2**32 - 1
    schedule = (key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA)
    a = (a + schedule[0]) & word
    b = (b + schedule[1]) & word
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = (a + b) & word
            b = ((b << bits) & word | b >> (32 - bits)) ^ a
        a = (a + schedule[block % 3]) & word
        b = (b + schedule[(block + 1) % 3] + block) & word
    return a, b


def substream(key: Array, label: Array) -> Array:
    """The key of an independent stream."""
    if is_traced(key, label):
        return jnp.concatenate(threefry(key, jnp.asarray(label).astype(_u32)[None], jnp.full(1, 2**32 - 1, _u32)))
    return np.array(_threefry_of_ints(key.tolist(), int(label), 2**32 - 1), _u32)


def random_words(key: Array, first: Array, count: int, rows: int) -> tuple[Array, Array]:
    """Two (rows, count) arrays of random words. The samples must not straddle a multiple of 2^32."""
    first = jnp.asarray(first, jnp.int64)
    low = first.astype(_u32) + lax.broadcasted_iota(_u32, (rows, count), 1)
    high = ((first >> 32).astype(_u32) << _u32(_PAIR_BITS)) | lax.broadcasted_iota(_u32, (rows, count), 0)
    return threefry(key, low, high)


def _series(x: Array, coefficients: list[float]) -> Array:
    """A polynomial in float32, lowest power first."""
    total: Array = _f32(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + _f32(coefficient)
    return total


def _log(x: Array) -> Array:
    """log x in float32: x = m 2^e with m within a factor sqrt(2) of 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    root_half = np.int32(0x3F3504F3)
    bits = lax.bitcast_convert_type(x, jnp.int32) - root_half
    mantissa = lax.bitcast_convert_type((bits & 0x7FFFFF) + root_half, _f32)
    s = (mantissa - 1) / (mantissa + 1)
    return (bits >> 23).astype(_f32) * _f32(math.log(2)) + s * _series(s * s, [2, 2 / 3, 2 / 5, 2 / 7])


def box_muller(a: Array, b: Array) -> tuple[Array, Array]:
    """Two standard normals from two random words."""
    radius = jnp.sqrt(-2 * _log((a.astype(_f32) + _f32(0.5)) * _f32(2.0**-32)))
    # The top bit picks a half of the circle, and the others an angle within +-pi/2, where the series hold.
    radius = jnp.where(b >> _u32(31) == 1, -radius, radius)
    angle = lax.bitcast_convert_type(b << _u32(1), jnp.int32).astype(_f32) * _f32(math.pi / 2**32)
    cosine = _series(angle * angle, [(-1) ** k / math.factorial(2 * k) for k in range(7)])
    sine = angle * _series(angle * angle, [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)])
    return radius * cosine, radius * sine


def normal_halves(key: Array, first: Array, count: int, variables: int) -> tuple[Array, Array]:
    """`normals` before they are joined: the cheapest form to keep in a loop's carry."""
    return box_muller(*random_words(key, first, count, (variables + 1) // 2))


def join_halves(halves: tuple[Array, Array], variables: int) -> Array:
    return jnp.concatenate([halves[0], halves[1][: variables // 2]]).astype(float)


def normals(key: Array, first: Array, count: int, variables: int) -> Array:
    """Standard normal samples number `first` onward, as the columns of a (variables, count) array."""
    return join_halves(normal_halves(key, first, count, variables), variables)


def stored_normals(key: Array, first: Array, count: int, variables: int) -> Array:
    """`normals` in float32, for a kernel that goes on to use them. Each is computed once, however often it is used.

    XLA gives a loop one output, and would run the generator once for each of its two words. Laid side by side in
    one array, a vector of each in turn, they come from one run.
    """
    pairs = (variables + 1) // 2
    lanes = math.gcd(count, _LANES)

    def both_words() -> Array:
        a, b = (word.reshape(pairs, -1, 1, lanes) for word in random_words(key, first, count, pairs))
        return jnp.where(jnp.arange(2)[:, None] == 0, a, b)

    words = computed_once(both_words)

    def both_halves() -> Array:
        a, b = (words[:, :, k].reshape(pairs, count) for k in range(2))
        return jnp.where(jnp.arange(2)[:, None, None] == 0, *box_muller(a, b)).reshape(-1, count)

    return computed_once(both_halves)[:variables]


def uniforms(key: Array, first: Array, count: int, variables: int) -> Array:
    """Like `normals`, but uniform on the open interval (0, 1) with 52 random bits."""
    a, b = random_words(key, first, count, variables)
    return (a.astype(float) + ((b >> _u32(12)).astype(float) + 0.5) * 2.0**-20) * 2.0**-32
