"""Vectors from integers and bits, and back.

A *word* holds the signs of 16 complex numbers in the order of `pack_bits`, read as four bytes from the lowest: real
number i is bit i ^ 7. So shifting a word left by one puts the imaginary parts where the real parts were.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastem_kernels.runtime.compiler import generated
from fastem_kernels.runtime.memory import Reals, Words
from fastem_kernels.runtime.simd import LANES, Emitter, Vec, primitive

PLACES = np.arange(2 * LANES) ^ 7
BIT_VALUES = (1 << PLACES[::2]).astype(np.int32)
_WORD = ir.IntType(2 * LANES)


def _emit_word(e: Emitter) -> Any:
    a, b = (e.builder.icmp_signed("<", e.builder.bitcast(e[i], e.integers), e.integers(None)) for i in (0, 1))
    order = ir.Constant(ir.VectorType(ir.IntType(32), 2 * LANES), PLACES.tolist())
    return e.builder.zext(e.builder.bitcast(e.builder.shuffle_vector(a, b, order), _WORD), ir.IntType(64))


@primitive(_emit_word, types.int64)
def negatives(a: Vec, b: Vec) -> int:
    """The word with a 1 for each negative number of two interleaved vectors."""
    return int(np.sum(np.signbit(np.r_[a.lanes, b.lanes]).astype(np.int64) << PLACES))


def _emit_flipped(e: Emitter) -> Any:
    word = e.builder.load(e.builder.gep(e.values[1], [e.values[2]]))
    lanes = e.spread(word if e.bits == _WORD.width else e.builder.zext(word, e.integers.element))
    moved = e.builder.shl(lanes, e.integers((e.bits - 1 - PLACES[::2]).tolist()))
    signs = e.builder.and_(moved, e.integers([-(1 << (e.bits - 1))] * LANES))
    return e.builder.bitcast(e.builder.xor(e.builder.bitcast(e[0], e.integers), signs), e.vector)


@primitive(_emit_flipped)
def flipped(x: Vec, words: Words, i: int) -> Vec:
    """x, negated in the lanes whose real part has a 1 in words[i]."""
    return Vec(np.where(int(words[i]) >> PLACES[::2] & 1, -x.lanes, x.lanes))


def _emit_masked(e: Emitter) -> Any:
    lanes = e.spread(e.builder.load(e.builder.gep(e.values[1], [e.values[2]])))
    return e.builder.sitofp(e.builder.and_(lanes, lanes.type(BIT_VALUES.tolist())), e.vector)


@primitive(_emit_masked)
def real_bits(model: Reals, words: Words, i: int) -> Vec:
    """The bits of the real parts in words[i], each times its entry of BIT_VALUES, which is cheaper than 0 or 1."""
    return Vec(((int(words[i]) >> PLACES[::2] & 1) * BIT_VALUES).astype(model.dtype))


def _emit_integers(e: Emitter) -> Any:
    source = e.builder.gep(e.values[1], [e.values[2]])
    kind = ir.VectorType(e.context.get_value_type(e.types[1].dtype), LANES)
    return e.builder.sitofp(e.builder.load(e.builder.bitcast(source, kind.as_pointer()), align=1), e.vector)


@primitive(_emit_integers)
def load_integers(model: Reals, x: Any, i: int) -> Vec:
    """Read the signed integers x[i : i + 16], in the precision of `model`."""
    return Vec(x[i : i + LANES].reshape(LANES).astype(model.dtype))


def _emit_reaching(e: Emitter) -> Any:
    mask = e.builder.bitcast(e.builder.fcmp_ordered(">=", e[0], e[1]), ir.IntType(LANES))
    return e.builder.zext(mask, ir.IntType(64))


@primitive(_emit_reaching, types.int64)
def reaching(x: Vec, bound: float) -> int:
    """Bit i is 1 if lane i is at least the bound."""
    return int(np.sum((x.lanes >= x.lanes.dtype.type(bound)).astype(np.int64) << np.arange(LANES)))


def lowest_bit(word: int) -> int:
    """The place of the lowest 1."""
    return (word & -word).bit_length() - 1


generated(
    lowest_bit, lambda word: types.int64, lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(0))
)
