"""Latin hypercubes and scrambled Sobol points, as pure functions of (key, sample index, variable).

Sample i is point i // REPLICATES of replicate i % REPLICATES. The replicates are randomised independently, so
their scatter measures the error. Each is cut into blocks of 2^bits points, which are independent again.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .backend import Array, backend, pytree, static
from .draws import threefry
from .sobol_numbers import direction_numbers
from .special import ndtri

REPLICATES = 16
T95 = 2.131449545559776  # Student's t for REPLICATES - 1 degrees of freedom
FIRST_LOOK = 2**14  # no chunk is larger, so none straddles two stages or blocks
MOST_SOBOL_VARIABLES = 21_201  # SciPy's table of direction numbers (Joe and Kuo 2008) ends there

_u32 = np.uint32


@pytree
class Stratified:
    """The samples come in stages that end at `first_look`, at each doubling of it, and at `most`.

    Any stage ends on whole hypercubes. Sobol points need no such care.
    """

    first_look: Array
    most: Array
    directions: Array  # None for Latin hypercubes
    bits: int = static()

    @classmethod
    def of(cls, kind: str, variables: int, first_look: int, most: int) -> "Stratified":
        directions = _sobol_directions(variables) if kind == "sobol" else None
        return cls(np.int64(first_look), np.int64(most), directions, 24 if directions is None else len(directions))

    def normals(self, key: Array, first: Array, count: int, variables: int) -> Array:
        """Like `draws.normals`, in float32. `count` is a power of two from REPLICATES up, and divides `first`."""
        block, offset = jnp.divmod(first // REPLICATES, 2**self.bits)
        index = offset.astype(_u32) + jnp.arange(count // REPLICATES, dtype=_u32)[:, None]
        if self.directions is None:
            lower, upper = self._latin(key, first, block, index, variables)
        else:
            words = _scrambled_sobol(self.directions, index, _scramble_keys(key, block, variables))
            lower, upper = ((w.astype(np.float32) + 0.5) * 2.0**-32 for w in (words, ~words))
        distance = ndtri(jnp.minimum(lower, upper))  # the smaller tail has the digits
        return jnp.where(lower < upper, distance, -distance).reshape(variables, count)

    def _latin(self, key: Array, first: Array, block: Array, index: Array, variables: int) -> tuple[Array, Array]:
        """The probability below each point, and that above."""
        is_later = first >= self.first_look
        start = jnp.where(is_later, 1 << (63 - lax.clz(first | 1)), 0)
        stop = jnp.minimum(jnp.where(is_later, 2 * start, self.first_look), self.most)
        # This block's hypercube in this stage, which is a point longer for some replicates.
        ends = -((np.arange(REPLICATES) - stop) // REPLICATES)
        begin, end = (jnp.clip(i - (block << self.bits), 0, 2**self.bits) for i in (start // REPLICATES, ends))
        size = (jnp.maximum(end - begin, 1)).astype(_u32)
        secrets = _scramble_keys(key, (block << self.bits) + begin, variables)
        cell = permuted(jnp.minimum(index - begin.astype(_u32), size - 1), size, secrets)
        words = _hashed(_hashed(index, secrets[4]), secrets[5])
        return tuple(
            (cells.astype(np.float32) + (w.astype(np.float32) + 0.5) * 2.0**-32) / size.astype(np.float32)
            for cells, w in ((cell, words), (size - 1 - cell, ~words))
        )


@pytree
class SobolSets:
    """Any number of independently scrambled Sobol sequences, each in REPLICATES, for a kernel that draws few points."""

    directions: Array
    secrets: Array  # shape (6, variables, 1, REPLICATES)

    @classmethod
    def of(cls, key: Array, variables: int) -> "SobolSets":
        counters = np.arange(3 * variables * REPLICATES, dtype=_u32)
        secrets = backend(key).concatenate(threefry(key, counters, np.zeros_like(counters)))
        return cls(_sobol_directions(variables), secrets.reshape(6, variables, 1, REPLICATES))

    @property
    def length(self) -> int:
        """The most points that a set has."""
        return REPLICATES << len(self.directions)

    def uniforms(self, number: Array, first: Array, count: int) -> Array:
        """Points `first` onward of one set, shape (count, variables). REPLICATES divides `first` and `count`."""
        index = (first // REPLICATES).astype(_u32) + jnp.arange(count // REPLICATES, dtype=_u32)[:, None]
        secrets = _hashed(self.secrets, number.astype(_u32) * _u32(0x632BE5AB))
        words = _scrambled_sobol(self.directions, index, secrets ^ (secrets >> 16))
        return (words.reshape(-1, count).T.astype(float) + 0.5) * 2.0**-32


def _scramble_keys(key: Array, label: Array, variables: int) -> Array:
    """Six random words for each variable and replicate, shape (6, variables, 1, REPLICATES).

    `jax.random` makes them in a loop, which keeps XLA from making them again for every sample.
    """
    labels = jnp.stack([label, label >> 32]).astype(_u32)
    key = jax.random.wrap_key_data(jnp.concatenate(threefry(key, labels[:1], labels[1:])), impl="threefry2x32")
    return jax.random.bits(key, (6, variables, 1, REPLICATES), _u32)


def _hashed(words: Array, secret: Array) -> Array:
    words = (words + secret) * _u32(0x9E3779B1)
    words = (words ^ (words >> 15) ^ secret) * _u32(0x85EBCA6B)
    return (words ^ (words >> 13)) * _u32(0xC2B2AE35)


def _added(a: Array, b: Array, modulus: Array) -> Array:
    return jnp.where(a + b < modulus, a + b, a + b - modulus)


def permuted(index: Array, size: Array, secrets: Array) -> Array:
    """A keyed permutation of range(size), for a size up to 2^24 (Black and Rogaway 2002).

    A Feistel network shuffles a nearly square grid that just holds the range, and the few numbers that land
    beyond it go through again. A last random rotation makes each image uniform, and so the estimate unbiased.
    """
    bits = (32 - lax.clz(size)) // 2
    mask = (_u32(1) << bits) - 1
    height = ((size - 1) >> bits) + 1

    def shuffle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, is_pending = state
        row = index >> bits
        column = index & mask
        for secret in secrets[:3]:
            row = _added(row, (_hashed(column, secret) >> 16) * height >> 16, height)
            column = (column + (_hashed(row, ~secret) >> 16)) & mask
        index = jnp.where(is_pending, row << bits | column, index)
        return index, index >= size

    index = index + jnp.zeros_like(secrets[0])
    index = lax.while_loop(lambda state: state[1].any(), shuffle, (index, jnp.ones(index.shape, bool)))[0]
    return _added(index, (secrets[3].astype(np.uint64) * size >> 32).astype(_u32), size)


@functools.lru_cache(maxsize=4)
def _sobol_directions(variables: int) -> np.ndarray:
    """Sobol's direction numbers, with the leading digit in the lowest bit. Their count sets the length of a block."""
    return _reversed(direction_numbers(variables, min(20, 27 - variables.bit_length())))


def _reversed(words: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        words = ((words >> _u32(width)) & _u32(mask)) | ((words & _u32(mask)) << _u32(width))
    return words


def _scrambled_sobol(directions: Array, index: Array, secrets: Array) -> Array:
    """Owen's nested scramble by hashing (Laine and Karras 2011): no step lets a digit change an earlier one."""
    digits = index >> np.arange(len(directions), dtype=_u32)[:, None, None, None] & 1
    words = lax.reduce(directions[:, :, None, None] * digits, _u32(0), lax.bitwise_xor, (0,))
    for added, factor in zip(secrets[:3], secrets[3:], strict=True):
        words = (words + added) * (factor | 1)
        words ^= words * _u32(0x9E3779B2)
    return _reversed(words)
