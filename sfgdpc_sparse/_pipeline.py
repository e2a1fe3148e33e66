"""What scikit-learn's pipelines and searches ask of a step, without depending on scikit-learn.

`PipelineStep` has the names of its outputs, their container, and the routing of metadata.
`feeds_another_step` tells a pipeline's call from a direct one, since they need different shapes.
"""

import inspect
import sys
from importlib import import_module
from typing import Any, Self

import numpy as np

from ._base import checks
from ._base.estimator import Estimator, fitted_components
from ._base.exceptions import InputError
from ._base.types import Array

_CONTAINERS = ("default", "pandas", "polars")
# Rows mean nothing without these, so they are requested unless the user says otherwise.
_ALWAYS_NEEDED = ("sites", "grid_shape")
_ROUTED_METHODS = ("fit", "transform", "score")
# The packages whose functions can stand between a pipeline and the code of this one.
_GO_BETWEENS = ("sfgdpc_sparse", "sklearn", "imblearn", "joblib")
# A pipeline calls its last step from these methods, and hands the output to the user.
_CALLERS_OF_LAST_STEP = ("fit", "fit_transform", "transform")


def feeds_another_step() -> bool:
    """Return whether a pipeline has made this call, and will pass its output to another estimator.

    Without a target, a pipeline passes just what a direct call does. So only the callers can tell.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module.partition(".")[0] not in _GO_BETWEENS:
            return False
        if module.endswith("learn.pipeline") and frame.f_code.co_name not in _CALLERS_OF_LAST_STEP:
            return True
        frame = frame.f_back
    return False


def _metadata_of(method: Any) -> list[str]:
    """Return the names of a method's arguments beside X and y, which are its keyword-only ones."""
    parameters = inspect.signature(method).parameters.values()
    return [entry.name for entry in parameters if entry.kind is entry.KEYWORD_ONLY]


class PipelineStep(Estimator):
    """An estimator whose `transform` gives a map for each component, or a row for each site."""

    # scikit-learn's `clone` copies the next two, under these names, once they are set.
    _sklearn_output_config: dict[str, str]
    _metadata_request: Any
    # Whether it was fitted to rows for a pipeline. Pickles store it under this name.
    _gives_rows = False

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Give the names of the columns of scores: sfgdpc0, sfgdpc1, and so on.

        Parameters
        ----------
        input_features : array of str, optional
            The names of the input's columns. Only their number is checked.

        Returns
        -------
        (p,) array of str
            A name for each component.
        """
        count = fitted_components(self)
        n_features = vars(self)["n_features_in_"]
        if input_features is not None and len(input_features) != n_features:
            raise InputError(
                f"input_features should have length equal to number of features ({n_features}), "
                f"got {len(input_features)}"
            )
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{number}" for number in range(count)], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the container in which `transform` and `fit_transform` give the scores.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            An array, or a DataFrame of that package, with a row for each site and a column for each
            component. None changes nothing.

        Returns
        -------
        object
            This estimator.
        """
        if transform is not None:
            container = checks.one_of("transform", transform, _CONTAINERS)
            self._sklearn_output_config = {"transform": container}
        return self

    def _container(self) -> str | None:
        """Return the choice of `set_output`, if one was made."""
        return getattr(self, "_sklearn_output_config", {}).get("transform")

    def _output(self, maps: Array, X: Any) -> Any:
        """Return the (p, …) `maps` of the input `X` in the shape and the container that are due."""
        container = self._container()
        needs_rows = checks.is_matrix(X) and (self._gives_rows or feeds_another_step())
        if not needs_rows and container in (None, "default"):
            return maps
        if container is None and sys.modules.get("sklearn"):
            container = sys.modules["sklearn"].get_config()["transform_output"]

        rows = maps.reshape(len(maps), -1).T
        names = self.get_feature_names_out().tolist()
        if container == "pandas":
            pandas = import_module("pandas")
            index = X.index if isinstance(X, pandas.DataFrame) else None
            return pandas.DataFrame(rows, index, names)
        if container == "polars":
            return import_module("polars").DataFrame(rows, names, orient="row")
        return rows

    def get_metadata_routing(self) -> Any:
        """Say which metadata a pipeline or a search should pass on to each method.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            The requests. By default they are for `sites` and `grid_shape`.
        """
        from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

        if hasattr(self, "_metadata_request"):
            return get_routing_for_object(self._metadata_request)  # a copy
        requests = MetadataRequest(owner=type(self).__name__)
        for method in _ROUTED_METHODS:
            for name in _metadata_of(getattr(self, method)):
                alias = True if name in _ALWAYS_NEEDED else None
                getattr(requests, method).add_request(param=name, alias=alias)
        return requests

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Choose the metadata that is routed to `fit`.

        Parameters
        ----------
        **requests
            For any keyword argument of `fit`: True to receive it, False not to, or the other name
            under which it is given.

        Returns
        -------
        object
            This estimator.
        """
        return self._request("fit", requests)

    def set_transform_request(self, **requests: bool | str | None) -> Self:
        """Choose the metadata that is routed to `transform`.

        Parameters
        ----------
        **requests
            As for `set_fit_request`.

        Returns
        -------
        object
            This estimator.
        """
        return self._request("transform", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Choose the metadata that is routed to `score`.

        Parameters
        ----------
        **requests
            As for `set_fit_request`.

        Returns
        -------
        object
            This estimator.
        """
        return self._request("score", requests)

    def _request(self, method: str, requests: dict[str, Any]) -> Self:
        from sklearn import get_config
        from sklearn.utils.metadata_routing import UNCHANGED

        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                f"set_{method}_request needs metadata routing; enable it with "
                "sklearn.set_config(enable_metadata_routing=True)"
            )
        known = _metadata_of(getattr(self, method))
        routing = self.get_metadata_routing()
        for name, alias in requests.items():
            if name not in known:
                raise TypeError(f"{method} takes no metadata {name!r}; it takes {', '.join(known)}")
            if alias is not UNCHANGED:
                getattr(routing, method).add_request(param=name, alias=alias)
        self._metadata_request = routing
        return self
