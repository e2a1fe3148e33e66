"""Check a user's arguments, with messages that name the argument and what it got.

A check raises `InputError`. Most take the argument's `name` and `value`, and return the value as
the plain type that the code works with. True and False do not count as numbers.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from .exceptions import InputError
from .floats import EPSILON
from .threads import usable_cores
from .types import Array

# A spacing below this is never refused as too wide: a program may use one for all its fields,
# however small some are.
ORDINARY_SPACINGS = 100


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def whole_number(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    """Return `value` as an int from `minimum` to `maximum`."""
    if not _is_integer(value) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if int(value) > maximum:
        raise InputError(f"{name} must be at most {maximum:,}, not {value!r}")
    return int(value)


def component_count(n_components: Any, fitted: int) -> int:
    """Return how many of the `fitted` components to use: all, unless fewer are asked for."""
    if n_components is None:
        return fitted
    if whole_number("n_components", n_components, 1) > fitted:
        raise InputError(f"n_components is {n_components}, but only {fitted} were fitted")
    return int(n_components)


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a finite float of at least 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}")
    return float(value)


def ridge(value: Any) -> float:
    """Return the ridge as a float from 0 to 1/ε.

    Beyond that, the data's own part of the score matrix would be rounded away.
    """
    if non_negative("ridge", value) > 1 / EPSILON:
        raise InputError(
            f"ridge must be at most {1 / EPSILON:.0e}, and is usually below 1, not {value!r}"
        )
    return float(value)


def switch(name: str, value: Any) -> bool:
    """Return `value` as a bool. Nothing but True and False passes."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` in lower case, which must be one of the `choices`."""
    if not isinstance(value, str) or value.lower() not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name} must be one of {listed}, not {value!r}")
    return value.lower()


def grid_size(value: Any, name: str = "grid_shape") -> tuple[int, int]:
    """Return a grid's (rows, columns), each at least 1."""
    if np.ndim(value) != 1 or len(value) != 2:
        raise InputError(f"{name} must be (rows, columns), not {value!r}")
    return whole_number(f"{name}[0]", value[0], 1), whole_number(f"{name}[1]", value[1], 1)


def spacing_pair(value: Any, or_auto: bool = False, name: str = "spacing") -> tuple[int, int]:
    """Return a spacing or a pooling as (rows, columns), from one whole number or a pair.

    `or_auto` only changes the message, for a caller that has already dealt with "auto".
    """
    pair = [value, value] if isinstance(value, Integral) else value
    is_pair = isinstance(pair, list | tuple | np.ndarray) and np.array(pair, object).shape == (2,)
    if not is_pair or not all(_is_integer(step) and int(step) >= 1 for step in pair):
        alternative = ", or 'auto'" if or_auto else ""
        raise InputError(
            f"{name} must be a whole number of at least 1, or a pair of them (rows, columns)"
            f"{alternative}, not {value!r}"
        )
    largest = np.iinfo(np.int32).max
    return whole_number(name, pair[0], 1, largest), whole_number(name, pair[1], 1, largest)


def core_count(n_jobs: Any) -> int:
    """Return how many cores `n_jobs` asks for, but no more than are usable.

    None is every core. As in scikit-learn, so is −1, while −2 is all but one, and so on.
    """
    if n_jobs is None:
        return usable_cores()
    if not _is_integer(n_jobs) or n_jobs == 0:
        raise InputError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}")
    cores = usable_cores()
    asked = int(n_jobs)
    return min(asked, cores) if asked > 0 else max(1, cores + 1 + asked)


def radius_fits(radius: int, n_sites: int, name: str = "radius") -> None:
    """Raise unless there is a site for each of the (2k+1)² loadings and for the intercept."""
    needed = (2 * radius + 1) ** 2 + 1
    if needed <= n_sites:
        return
    if n_sites < 2:
        raise InputError(
            f"at least 2 sites with data are needed, and there are {n_sites} (n_samples={n_sites})"
        )
    largest = (math.isqrt(n_sites - 1) - 1) // 2
    raise InputError(
        f"{name} {radius} needs at least {needed} sites, and there are "
        f"{n_sites}; the largest radius that fits is {largest}"
    )


def table_fits(width: int, n_sites: int) -> None:
    """Raise unless there is a site for each of a table's `width` loadings and for the intercept."""
    if width >= n_sites:
        raise InputError(
            f"a table of {width} columns needs at least {width + 1} sites with data, "
            f"and there are {n_sites}"
        )


def real_array(name: str, value: Any) -> Array:
    """Return `value` as a plain array of its own real dtype, with NaN where it is masked."""
    if sparse.issparse(value):
        raise InputError(f"{name} is a sparse matrix, and must be dense: pass {name}.toarray()")
    try:
        if isinstance(value, list | tuple):
            value = np.ma.asarray(value)  # keeps the masks of masked arrays inside a list
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        advice = ". Complex data not supported" if array.dtype.kind == "c" else ""
        raise InputError(f"{name} must hold real numbers, not {array.dtype}{advice}")
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype == np.int32 and array.size and array.min() == np.iinfo(np.int32).min:
        raise InputError(f"{name} holds −2³¹, which is R's NA for integers; pass it as doubles")
    return array


def is_matrix(value: Any) -> bool:
    """Return whether an array, a table or a nested list has two dimensions."""
    return len(value.shape if hasattr(value, "shape") else np.asarray(value).shape) == 2


def finite_array(name: str, value: Any, shape: tuple[int | None, ...], meaning: str) -> Array:
    """Return `value` as a finite, writable, C-ordered float64 array of the given `shape`.

    None in `shape` stands for any length but 0. `meaning` explains the shape in the message.
    """
    array = real_array(name, value)
    if not _has_shape(array, shape):
        wanted = str(shape).replace("None", "m")
        raise InputError(f"{name} must have shape {wanted} ({meaning}), not {array.shape}")
    array = np.require(array, np.float64, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds {(~np.isfinite(array)).sum()} missing or infinite values")
    return array


def _has_shape(array: Array, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape) or array.size == 0:
        return False
    return all(wanted in (None, actual) for wanted, actual in zip(shape, array.shape, strict=True))


def generator(random_state: Any) -> np.random.Generator:
    """Return a NumPy generator for a seed, a generator, a legacy `RandomState` or None."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise InputError(
            "random_state must be None, a whole number of at least 0 or a NumPy generator, "
            f"not {random_state!r}"
        ) from error


def ignorable_target(X: Any, y: Any) -> None:
    """Raise unless `y` is None or looks like a target, which a pipeline hands to every step.

    Anything else in its place is probably the grid's shape.
    """
    if y is None or sparse.issparse(X):  # a later check refuses such an X
        return
    if np.asarray(y).shape[:1] != np.asarray(X).shape[:1]:
        raise InputError("fit takes no target y; pass the grid as grid_shape=(n1, n2)")


def require_known_version(what: str, version: int, newest: int) -> None:
    """Raise if a file or pickle has a later format than the `newest` that this release reads."""
    if version > newest:
        raise InputError(
            f"{what} has format version {version}, which is newer than this release reads "
            f"({newest}); upgrade sfgdpc-sparse"
        )
