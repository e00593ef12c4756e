"""Sparse monomials in named factors.

A list of monomials is an integer array of shape (terms, width, 2). Each row holds (id, power) pairs in order of id,
padded with zeros. Naming factors by id makes the paper's mergeID a union of id lists: no exponent is ever moved.
"""

import os
import secrets
import threading

import numpy as np

from streamreach.compiling.jit import kernel, leaf
from streamreach.sets.rounding import Ints


class _FreshIds:
    """Ids count up from a random start above 2^61, so they meet neither a user's ids nor another process's."""

    def __init__(self) -> None:
        self.restart()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.restart)

    def restart(self) -> None:
        self._lock, self._next = threading.Lock(), (1 << 61) + secrets.randbits(61)

    def reserve(self, count: int) -> int:
        """Reserve that many ids, and return the first."""
        with self._lock:
            self._next += count
            return self._next - count

    def __call__(self, count: int) -> Ints:
        return self.reserve(count) + np.arange(count, dtype=np.int64)


fresh_ids = _FreshIds()


def linear(ids: Ints) -> Ints:
    """Return the constant, then each factor by itself."""
    monomials = np.zeros((len(ids) + 1, 1, 2), np.int64)
    monomials[1:, 0, 0], monomials[1:, 0, 1] = ids, 1
    return monomials


def from_entries(count: int, term: Ints, ids: Ints, powers: Ints) -> Ints:
    """Return the constant, then `count` monomials, from the nonzero entries of an exponent matrix."""
    order = np.lexsort((ids, term))
    term = term[order]
    slot = np.arange(len(term)) - np.searchsorted(term, term)
    monomials = np.zeros((count + 1, slot.max(initial=0) + 1, 2), np.int64)
    monomials[term + 1, slot] = np.column_stack([ids[order], powers[order]])
    return monomials


def entries(monomials: Ints, ids: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the term, the factor's position in `ids`, and the value of each nonzero exponent, in order of term."""
    term, slot = np.nonzero(monomials[:, :, 1])
    order = np.argsort(ids)
    return term, order[np.searchsorted(ids, monomials[term, slot, 0], sorter=order)], monomials[term, slot, 1]


def used_ids(monomials: Ints) -> Ints:
    return np.unique(monomials[:, :, 0][monomials[:, :, 1] > 0])


def is_even(monomials: Ints) -> np.ndarray:
    """Return which monomials cannot be negative."""
    return ~np.any(monomials[:, :, 1] & 1, axis=1)


@kernel
def merge_ids(first: Ints, second: Ints) -> Ints:
    """Return `first`, then the ids of `second` that are new."""
    mask = 63
    while mask < 2 * len(second):
        mask = 2 * mask + 1
    table, new = np.zeros(mask + 1, np.int64), np.zeros(len(second), np.int64)
    for j in range(len(second)):
        slot, new[j] = (second[j] & 0xFFFFFFFF) * 40503 >> 4 & mask, 1
        while table[slot]:
            slot = slot + 1 & mask
        table[slot] = j + 1
    merged = np.empty(len(first) + len(second), np.int64)
    for i in range(len(first)):
        merged[i], slot = first[i], (first[i] & 0xFFFFFFFF) * 40503 >> 4 & mask
        while table[slot]:
            if second[table[slot] - 1] == first[i]:
                new[table[slot] - 1] = 0
            slot = slot + 1 & mask
    count = len(first)
    for j in range(len(second)):
        if new[j]:
            merged[count] = second[j]
            count += 1
    return merged[:count]


@leaf
def _rank(ordered: Ints, name: int) -> int:
    low, high = 0, len(ordered) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < name else (low, middle)
    return low


@kernel
def renamed(monomials: Ints, ids: Ints, ordered: Ints, first: int) -> tuple[Ints, Ints]:
    """Return the monomials and `ids`, with the ids in `ordered` replaced by those from `first` on, which keeps their
    order.
    """
    result, names = monomials.copy(), ids.copy()
    for t in range(len(monomials)):
        for k in range(monomials.shape[1]):
            if monomials[t, k, 1]:
                result[t, k, 0] = first + _rank(ordered, monomials[t, k, 0])
    for k in range(len(ids)):
        names[k] = first + _rank(ordered, ids[k])
    return result, names


@kernel
def join(first: Ints, second: Ints) -> Ints:
    """Return all of `first`, then `second` without its leading constant."""
    joined = np.zeros((len(first) + len(second) - 1, max(first.shape[1], second.shape[1]), 2), np.int64)
    flat, stride = joined.ravel(), 2 * joined.shape[1]
    for source, skip, start in ((first, 0, 0), (second, 1, len(first) - 1)):
        values, width = source.ravel(), 2 * source.shape[1]
        if width == stride:
            target, rest = flat[(start + skip) * stride :], values[skip * stride :]
            for k in range(len(rest)):
                target[k] = rest[k]
        else:
            for t in range(skip, len(source)):
                for k in range(width):
                    flat[(start + t) * stride + k] = values[t * width + k]
    return joined


@kernel
def products(first: Ints, second: Ints) -> Ints:
    """Return every monomial of `first` times every monomial of `second`, with `second` running fastest."""
    left, right = first.shape[1], second.shape[1]
    result = np.zeros((len(first) * len(second), left + right, 2), np.int64)
    if left == right == 1:  # the usual case, without the merge
        for a in range(len(first)):
            name, power = first[a, 0, 0], first[a, 0, 1]
            block = result[a * len(second) :]
            for b in range(len(second)):
                other, its_power = second[b, 0, 0], second[b, 0, 1]
                if not power or not its_power or name == other:
                    block[b, 0, 0], block[b, 0, 1] = name if power else other, power + its_power
                else:
                    at = np.uint64(name > other)
                    block[b, at, 0], block[b, at, 1] = name, power
                    block[b, at ^ np.uint64(1), 0], block[b, at ^ np.uint64(1), 1] = other, its_power
        return result
    for a in range(len(first)):
        for b in range(len(second)):
            t, i, j = a * len(second) + b, 0, 0
            for slot in range(left + right):
                more_left, more_right = i < left and first[a, i, 1] > 0, j < right and second[b, j, 1] > 0
                take_left = more_left and (not more_right or first[a, i, 0] <= second[b, j, 0])
                take_right = more_right and (not more_left or second[b, j, 0] <= first[a, i, 0])
                if take_left:
                    result[t, slot, 0], result[t, slot, 1] = first[a, i, 0], first[a, i, 1]
                    i += 1
                if take_right:
                    result[t, slot, 0] = second[b, j, 0]
                    result[t, slot, 1] += second[b, j, 1]
                    j += 1
    return result


@kernel
def group(monomials: Ints) -> tuple[Ints, Ints]:
    """Return the number of each monomial's kind, in order of first appearance, and where each kind first appears."""
    count, size, kinds = len(monomials), 2 * len(monomials) + 1, 0
    table, kind, first = np.full(size, -1), np.empty(count, np.int64), np.empty(count, np.int64)
    for t in range(count):
        code = 0
        for k in range(monomials.shape[1]):
            code = (code * 1000003 + monomials[t, k, 0] % 1000000007 * 31 + monomials[t, k, 1]) % 2147483647
        slot = code * 48271 % 2147483647 % size
        while table[slot] >= 0:
            other, same = first[table[slot]], True
            for k in range(monomials.shape[1]):
                same &= monomials[t, k, 0] == monomials[other, k, 0] and monomials[t, k, 1] == monomials[other, k, 1]
            if same:
                break
            slot = (slot + 1) % size
        if table[slot] < 0:
            table[slot], first[kinds] = kinds, t
            kinds += 1
        kind[t] = table[slot]
    return kind, first[:kinds]
