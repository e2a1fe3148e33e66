"""Argument checks whose messages name the argument and what it got."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .exceptions import InputError
from .floats import EPSILON
from .threads import usable_cores
from .types import Array

# A program may use one spacing below this for all its fields, however small some are.
ORDINARY_SPACINGS = 100


def whole_number(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if int(value) > maximum:
        raise InputError(f"{name} must be at most {maximum:,}, not {value!r}")
    return int(value)


def component_count(n_components: Any, fitted: int) -> int:
    """How many components to use: all, unless fewer are asked for."""
    if n_components is None:
        return fitted
    if whole_number("n_components", n_components, 1) > fitted:
        raise InputError(f"n_components is {n_components}, but only {fitted} were fitted")
    return int(n_components)


def non_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}")
    return float(value)


def ridge(value: Any) -> float:
    """Beyond 1/ε the data's own part of the scores' matrix would be rounded away."""
    if non_negative("ridge", value) > 1 / EPSILON:
        raise InputError(
            f"ridge must be at most {1 / EPSILON:.0e}, and is usually below 1, not {value!r}"
        )
    return float(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value.lower()


def grid_size(value: Any, name: str = "grid_shape") -> tuple[int, int]:
    if np.ndim(value) != 1 or len(value) != 2:
        raise InputError(f"{name} must be (rows, columns), not {value!r}")
    return whole_number(f"{name}[0]", value[0], 1), whole_number(f"{name}[1]", value[1], 1)


def spacing_pair(value: Any, or_auto: bool = False, name: str = "spacing") -> tuple[int, int]:
    pair = [value] * 2 if isinstance(value, Integral) else value
    if not (
        isinstance(pair, list | tuple | np.ndarray)
        and np.shape(np.array(pair, object)) == (2,)
        and all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) >= 1 for n in pair)
    ):
        raise InputError(
            f"{name} must be a whole number of at least 1, or a pair of them (rows, columns)"
            f"{', or ' + repr('auto') if or_auto else ''}, not {value!r}"
        )
    rows, cols = (whole_number(name, n, 1, np.iinfo(np.int32).max) for n in pair)
    return rows, cols


def core_count(n_jobs: Any) -> int:
    """As in scikit-learn, −1 is every core, −2 all but one, and so on."""
    if n_jobs is None:
        return usable_cores()
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}")
    cores, asked = usable_cores(), int(n_jobs)
    return min(asked, cores) if asked > 0 else max(1, cores + 1 + asked)


def radius_fits(radius: int, n_sites: int, name: str = "radius") -> None:
    if (2 * radius + 1) ** 2 + 1 <= n_sites:
        return
    if n_sites < 2:
        raise InputError(f"at least 2 sites with data are needed, and there are {n_sites}")
    raise InputError(
        f"{name} {radius} needs at least {(2 * radius + 1) ** 2 + 1} sites, and there are "
        f"{n_sites}; the largest radius that fits is {(math.isqrt(n_sites - 1) - 1) // 2}"
    )


def table_fits(width: int, n_sites: int) -> None:
    if width >= n_sites:
        raise InputError(
            f"a table of {width} columns needs at least {width + 1} sites with data, "
            f"and there are {n_sites}"
        )


def real_array(name: str, value: Any) -> Array:
    """`value` as a plain array of its own real dtype, with NaN where it is masked."""
    try:
        if isinstance(value, list | tuple):
            value = np.ma.asarray(value)  # keeps the masks of masked arrays inside a list
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    if array.dtype == np.int32 and array.size and array.min() == np.iinfo(np.int32).min:
        raise InputError(f"{name} holds −2³¹, which is R's NA for integers; pass it as doubles")
    return array


def finite_array(name: str, value: Any, shape: tuple[int | None, ...], meaning: str) -> Array:
    """`value` as C-ordered float64 of the given shape, where None stands for any length."""
    array = real_array(name, value)
    if array.ndim != len(shape) or any(
        actual == 0 or wanted not in (None, actual)
        for wanted, actual in zip(shape, array.shape, strict=True)
    ):
        wanted = str(shape).replace("None", "m")
        raise InputError(f"{name} must have shape {wanted} ({meaning}), not {array.shape}")
    array = np.require(array, np.float64, ["C", "W", "A"])
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds {(~np.isfinite(array)).sum()} missing or infinite values")
    return array


def generator(random_state: Any) -> np.random.Generator:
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
    """Pipelines hand every step their target. Anything else in its place is probably the grid."""
    if y is not None and (np.ndim(y) == 0 or len(y) != len(X) or len(y) <= 2):
        raise InputError("fit takes no target y; pass the grid as grid_shape=(n1, n2)")


def require_known_version(what: str, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{what} has format version {version}, which is newer than this release reads "
            f"({newest}); upgrade sfgdpc-sparse"
        )
