"""scikit-learn's conventions for an estimator, without depending on it."""

import inspect
from typing import Any, Self

from . import checks
from .exceptions import InputError, not_fitted

# The format of an estimator's pickle.
_STATE_VERSION = 1


class Estimator:
    """The base of the public estimators: their parameters, their repr and their pickles.

    A subclass stores its arguments untouched under their own names, and checks them in `fit`. It
    counts as fitted once it has `nmse_`.
    """

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        """Return the constructor's parameters by name, with their default values."""
        return {name: entry.default for name, entry in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the constructor's arguments.

        Parameters
        ----------
        deep : bool, default True
            Ignored. scikit-learn passes it.

        Returns
        -------
        dict
            The arguments by name.
        """
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, for the next fit.

        Parameters
        ----------
        **params
            The new values by name.

        Returns
        -------
        object
            This estimator.
        """
        unknown = sorted(set(params) - set(self._defaults()))
        if unknown:
            raise InputError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}; "
                f"it has {', '.join(self._defaults())}"
            )
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        changed = (
            f"{name}={getattr(self, name)!r}"
            for name, default in self._defaults().items()
            if repr(getattr(self, name)) != repr(default)
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _STATE_VERSION, "attributes": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:  # release 0.1.0 pickled the attributes as they were
            attributes = {name: value for name, value in state.items() if name != "_lattice"}
            state = {"attributes": attributes}
        checks.require_known_version("this pickle", state.get("version", 0), _STATE_VERSION)
        # Parameters that an older release lacked get their defaults.
        vars(self).update(self._defaults() | state["attributes"])

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is installed.
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        inputs = InputTags(three_d_array=True, allow_nan=True)
        transformer = TransformerTags() if hasattr(self, "transform") else None
        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=transformer,
            input_tags=inputs,
        )

    def __sklearn_is_fitted__(self) -> bool:
        return "nmse_" in vars(self)


def fitted_components(model: Estimator, n_components: int | None = None) -> int:
    """Return how many of the model's components to use: all by default. Raise if it has no fit."""
    if "nmse_" not in vars(model):
        raise not_fitted(f"this {type(model).__name__} is not fitted yet; call fit first")
    return checks.component_count(n_components, len(vars(model)["nmse_"]))
