"""Turn a user's arrays into the inner form of a set, or say what is wrong with them."""

from typing import Any

import numpy as np

from streamreach import limits
from streamreach.errors import SetError
from streamreach.sets import monomials as mono
from streamreach.sets.algebra import Body
from streamreach.sets.polynomial import Polynomial
from streamreach.sets.rounding import Floats, Ints


def numbers(name: str, value: Any, *shape: int | None, infinite: bool = False) -> Floats:
    """Return a private copy with the given shape, in which None stands for any length."""
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise SetError(f"{name} must be a rectangular array of real numbers") from None
    if array.size == 0 and array.ndim != len(shape) and (None in shape or 0 in shape):
        array = np.zeros([length or 0 for length in shape])
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise SetError(f"{name} has shape {array.shape}, but must have shape ({wanted})")
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise SetError(f"{name} holds an entry that is not finite")
    return array


def _exponents(name: str, matrix: Any, terms: int) -> tuple[int | None, Ints, Ints, Ints]:
    """Return the number of factors if the matrix fixes it, and the factor, term and value of each nonzero exponent."""
    if matrix is None:
        return None, np.arange(terms), np.arange(terms), np.ones(terms, np.int64)
    if hasattr(matrix, "tocoo"):
        sparse = matrix.tocsr().tocoo(copy=True)
        sparse.eliminate_zeros()
        if sparse.shape[1] != terms:
            raise SetError(f"{name} has shape {sparse.shape}, but must have shape (any, {terms})")
        rows, factor, term, values = sparse.shape[0], sparse.row, sparse.col, numbers(name, sparse.data, None)
    else:
        dense = numbers(name, matrix, None, terms)
        rows, (factor, term) = len(dense), np.nonzero(dense)
        values = dense[factor, term]
    wrong = values[(values < 0) | (values != np.round(values)) | (values > limits.EXPONENT)]
    if wrong.size:
        raise SetError(f"{name} holds {wrong[0]:g}, but exponents must be whole numbers from 0 to {limits.EXPONENT}")
    return rows if terms else None, factor.astype(np.int64), term.astype(np.int64), values.astype(np.int64)


def _ids(ids: Any, count: int) -> Ints:
    if ids is None:
        return mono.fresh_ids(count)
    array = np.ravel(ids)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= 1 << 63):
        raise SetError("ids must be whole numbers from 0 to 2^63 - 1")
    if len(array) != count:
        raise SetError(f"there are {len(array)} ids for {count} factors; give one for each row of the exponents")
    if len(np.unique(array)) < count:
        raise SetError("an id is given twice; each factor needs its own")
    return array.astype(np.int64)


def body(center: Floats, generators: Floats, E: Any, A: Floats, b: Floats, R: Any, ids: Any) -> Body:
    """`generators` and `A` hold one term a row. Absent exponents mean the identity: term i is factor i."""
    parts = [("E", E, np.vstack([center, generators]))]
    if len(b):
        parts.append(("R", R, np.vstack([-b, A])))
    exponents = [_exponents(name, matrix, len(coefficients) - 1) for name, matrix, coefficients in parts]
    sizes = [
        len(coefficients) - 1 if rows is None else rows
        for (rows, *_), (_, _, coefficients) in zip(exponents, parts, strict=True)
    ]
    if len({size for size in sizes if size}) > 1:
        raise SetError(
            f"the generators use {sizes[0]} factors and the constraints {sizes[1]}; "
            "E and R need one row for each factor, and default to the identity"
        )
    ids = _ids(ids, max(sizes) or (0 if ids is None else np.size(ids)))
    points, *constraints = (
        Polynomial(coefficients, mono.from_entries(len(coefficients) - 1, term, ids[factor], power))
        for (_, factor, term, power), (_, _, coefficients) in zip(exponents, parts, strict=True)
    )
    return Body(points, tuple(constraints), ids)
