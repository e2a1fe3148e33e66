"""The SFGDPC estimator."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._batch.checkpoints import Checkpoints
from ._batch.identity import array_run
from ._conventions import checks
from ._conventions.estimator import Estimator, fitted_components
from ._conventions.exceptions import ConvergenceWarning
from ._conventions.public import public
from ._conventions.types import Array
from ._fitting.field_fit import fit_field
from ._fitting.messages import convergence_message, shortfall, unconverged
from ._fitting.monitor import Watchers
from ._fitting.progress import Progress
from ._fitting.settings import Settings, with_preset
from ._grid.sites import as_grid, as_site_grid, kept_sites, make_lattice, site_matrix
from ._model.applying import amplification_of, least_squares_scores, synthesise
from ._model.candidate import Candidate
from ._model.components import Fit
from ._solvers.choice import SOLVERS

if TYPE_CHECKING:
    import xarray


@public()
class SFGDPC(Estimator):
    """Spatial functional generalized dynamic principal components.

    Each component is a scalar field from whose (2k+1)×(2k+1) window every site's curve is
    reconstructed. The defaults give the paper's results.

    Parameters
    ----------
    n_components : int or float
        Components, each fitted to what the ones before it left. A float in (0, 1) adds them
        until 1 − NMSE reaches it.
    max_radius : int
        The candidate radii are 0 to `max_radius`.
    radius : int, optional
        A fixed radius, with no search.
    criterion : {"bic", "aic", "loo", "bng"}
        What chooses the radius; the smallest wins a tie.
    tol, max_iter : float, int
        Stop once an update changes the MSE by at most this share, or after this many updates.
    solver : {"auto", "iterative", "cholmod", "banded", "dense"}
        How to solve the score update. All give the same answer.
    center : bool
        Whether NMSE is relative to the column-centred input, or to the input as given.
    standardize : bool
        Fit the columns at unit variance. Results are still in the input's units, except the
        candidates' `mse` and `criterion`.
    progress : bool
        Show progress on standard error.
    n_jobs : int, optional
        Cores to use; by default all that the process may use.
    boundary : {"compact", "clamp", "self"}
        What stands in for a missing neighbour. The paper moves the others up and pads with the
        centre. "clamp" takes the nearest site in the grid, and the centre for a masked one;
        "self" takes the centre. Both keep every slot's meaning.
    periodic : bool
        Wrap the columns, as longitude does on the globe.
    accelerate : bool
        Take quasi-Newton steps; a fit then stops once ten updates gain at most 50 `tol`.
    n_starts : int
        The paper's start and so many less one at random, keeping the best at each radius.
    random_state : int or numpy.random.Generator, optional
        Seeds those starts.
    spacing : int, (int, int) or "auto"
        The distance between the window's rows and between its columns, in cells. On a fine grid
        a wide window fits the features better, and is much faster. "auto" chooses from the data.
    ridge : float
        A penalty that keeps the loadings small. With 1e-6, three digits of the scores suffice.

    Attributes
    ----------
    scores_ : (p, n1, n2) array
        Mean 0 and sample standard deviation 1; NaN at masked sites.
    loadings_ : list of (q_k, m) arrays
        In design order: the centre, then the other offsets row by row.
    intercepts_ : (p, m) array
        The first includes the column means.
    radii_, n_iter_, converged_ : (p,) arrays
    mse_, nmse_ : (p,) arrays
        Cumulative.
    candidates_ : list of lists of Candidate
        Every radius tried, for each component.
    mask_ : (n1, n2) array
        True where a site was left out.
    spacing_ : int or (int, int)
        The spacing that was used.
    amplification_ : (p,) array
        By how much each component magnifies an error in its scores; 1 at radius 0.

    Examples
    --------
    >>> import numpy as np
    >>> from sfgdpc_sparse import SFGDPC
    >>> X = np.random.default_rng(0).standard_normal((12, 10, 1)) * [1.0, 2.0, 3.0]
    >>> model = SFGDPC(max_radius=1).fit(X)
    >>> model.radii_, np.allclose(model.reconstruct(), X)
    (array([0]), True)
    """

    scores_: Array
    loadings_: list[Array]
    intercepts_: Array
    radii_: Array
    n_iter_: Array
    converged_: Array
    mse_: Array
    nmse_: Array
    candidates_: list[list[Candidate]]
    mask_: Array
    spacing_: int | tuple[int, int]
    amplification_: Array
    # What the fit used is kept apart from the arguments, which set_params may change.
    _fit: Fit
    _result: "xarray.Dataset | None"

    def __init__(
        self,
        n_components: float = 1,
        max_radius: int = 3,
        *,
        radius: int | None = None,
        criterion: str = "bic",
        tol: float = 1e-4,
        max_iter: int = 500,
        solver: str = "auto",
        center: bool = True,
        standardize: bool = False,
        progress: bool = False,
        n_jobs: int | None = None,
        boundary: str = "compact",
        periodic: bool = False,
        accelerate: bool = False,
        n_starts: int = 1,
        random_state: Any = None,
        spacing: int | tuple[int, int] | str = 1,
        ridge: float = 0.0,
    ) -> None:
        self.n_components = n_components
        self.max_radius = max_radius
        self.radius = radius
        self.criterion = criterion
        self.tol = tol
        self.max_iter = max_iter
        self.solver = solver
        self.center = center
        self.standardize = standardize
        self.progress = progress
        self.n_jobs = n_jobs
        self.boundary = boundary
        self.periodic = periodic
        self.accelerate = accelerate
        self.n_starts = n_starts
        self.random_state = random_state
        self.spacing = spacing
        self.ridge = ridge

    @classmethod
    def from_preset(cls, preset: str, /, **overrides: Any) -> Self:
        """An estimator with the settings that suit a kind of data.

        Parameters
        ----------
        preset : {"fine"}
            "fine" is for high-resolution grids. It stands for ``spacing="auto", ridge=1e-6,
            boundary="clamp", accelerate=True``.
        **overrides
            Any arguments of `SFGDPC`. They win over the preset's.

        Returns
        -------
        SFGDPC
            Not yet fitted.
        """
        return cls(**with_preset(preset, overrides))

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        *,
        grid_shape: tuple[int, int] | None = None,
        init: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        callback: Callable[[Progress], Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Self:
        """Fit a field.

        Parameters
        ----------
        X : (n1, n2, m) array, or (N, m) in row-major order with `grid_shape`
            A site whose whole curve is NaN or masked is left out.
        y : None
            There for scikit-learn's pipelines.
        init : (n1, n2) array, or a stack of them, optional
            Starting scores of the first component(s), in place of the first principal component.
        weights : (n1, n2) or (n1, 1) array, optional
            The weight of each site in the loss, the MSE and the NMSE. Only ratios matter.
        callback : callable, optional
            Called with a `Progress` after every score update, perhaps from another thread. If it
            returns True, the fit stops and keeps the best that it has found.
        checkpoint : path, optional
            A folder in which to save the fit as it goes, and on Ctrl-C. The same call then
            resumes, and removes the folder once the fit is complete.
        """
        checks.no_target(y)
        settings = Settings.check(self.get_params())
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of one argument, not {callback!r}")
        stops: list[Any] = [False]

        def notify(progress: Progress) -> Any:
            stops[0] = callback is not None and callback(progress)
            return stops[0]

        def describe() -> dict[str, Any]:
            extras = {"init": init, "weights": weights}
            arrays = {n: checks.real_array(n, v) for n, v in extras.items() if v is not None}
            return array_run(settings, data=as_grid(X, grid_shape), **arrays)

        saved = None if checkpoint is None else Checkpoints(checkpoint, describe, "delete it")
        if saved is not None:
            saved.resume()
        watchers = Watchers(
            None if callback is None else notify, saved.state_file(0) if saved else None
        )
        _adopt(self, fit_field(X, settings, grid_shape, init, weights, watchers=watchers))
        if stops[0]:
            return self
        if saved is not None:
            saved.discard()
        if stopped := unconverged(self.candidates_):
            warnings.warn(convergence_message(stopped, settings), ConvergenceWarning, stacklevel=2)
        if message := shortfall(self.nmse_[-1], not self.loadings_[0].any(), settings):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if (fit := state["attributes"].pop("_fit", None)) is not None:
            result = state["attributes"].pop("_result")
            state["fit"] = fit.to_state()
            state["result"] = None if result is None else result.to_dict("array", encoding=True)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "fit" in state:
            self._fit, self._result = Fit.from_state(state["fit"]), state["result"]
            if self._result is not None:
                self._result = import_module("xarray").Dataset.from_dict(self._result)
        elif "_fit" in state:  # from release 0.1.0, which had fewer attributes
            _adopt(self, self._fit, self._result)

    def reconstruct(self, n_components: int | None = None) -> Array:
        """The fitted field from the first components: (n1, n2, m), NaN at masked sites."""
        count = fitted_components(self, n_components)
        return self.inverse_transform(self.scores_[:count])

    def transform(
        self,
        X: ArrayLike,
        *,
        grid_shape: tuple[int, int] | None = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """Least-squares scores of a new field, on any grid or mask: (p, n1, n2), not rescaled.

        Without `weights`, a grid of the fitted shape has those of the fit, and any other has none.
        """
        fitted_components(self)
        fit, solver = self._fit, checks.one_of("solver", self.solver, SOLVERS)
        data, kept = site_matrix(fit.oriented(as_grid(X, grid_shape)))
        if data.shape[1] != (m := self.intercepts_.shape[1]):
            raise ValueError(f"X has {data.shape[1]} coefficients, but the model has {m}")
        if weights is not None:
            weights = fit.oriented(as_site_grid("weights", weights, fit.stored(kept)))
        elif kept.shape == fit.lattice.shape:
            weights = fit.site_weights
        lattice = make_lattice(
            kept, fit.lattice.boundary, fit.lattice.periodic, weights, fit.lattice.spacing
        )
        scores = least_squares_scores(fit, data, lattice, solver, checks.core_count(self.n_jobs))
        return np.stack([fit.stored(lattice.to_grid(field)) for field in scores])

    def fit_transform(self, X: ArrayLike, y: None = None, **options: Any) -> Array:
        """Fit, and return the standardised `scores_`."""
        return self.fit(X, y, **options).scores_.copy()

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """The (n1, n2, m) field for the first components' (p, n1, n2) scores; NaN is masked."""
        fitted = fitted_components(self)
        fields = checks.real_array("scores", scores)
        fields = fields[None] if fields.ndim == 2 else fields
        if fields.ndim != 3 or len(fields) > fitted or fields.size == 0:
            raise ValueError(
                f"scores must have shape (p, n1, n2) with p at most {fitted}, not {fields.shape}"
            )
        fit = self._fit
        grid = fit.oriented(np.moveaxis(fields, 0, 2))
        lattice = replace(fit.lattice, kept=kept_sites(grid), weights=np.empty(0))
        by_component = list(grid[lattice.kept].T.astype(np.float64))
        return fit.stored(synthesise(lattice, fit.components[: len(fields)], by_component))

    def to_dataset(self) -> "xarray.Dataset":
        """The fit in the form of the result file."""
        from ._result.model_file import to_dataset  # xarray is slow to import

        fitted_components(self)
        return to_dataset(self._fit) if self._result is None else self._result.copy(deep=True)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as netCDF, whole or not at all."""
        from ._result.model_file import save_dataset

        save_dataset(path, self.to_dataset())


def _adopt(model: SFGDPC, fit: Fit, result: "xarray.Dataset | None" = None) -> None:
    lattice, parts = fit.lattice, fit.components
    as_pair = np.ndim(fit.params.get("spacing", 1)) > 0 or len(set(lattice.spacing)) > 1
    vars(model).update(
        _fit=fit,
        _result=result,
        mask_=fit.stored(~lattice.kept),
        scores_=np.stack([fit.stored(lattice.to_grid(part.scores)) for part in parts]),
        loadings_=[part.loadings for part in parts],
        intercepts_=np.stack([part.intercept for part in parts]),
        radii_=np.array([part.chosen.radius for part in parts]),
        n_iter_=np.array([part.chosen.n_iter for part in parts]),
        converged_=np.array([part.chosen.converged for part in parts]),
        mse_=np.array([part.mse for part in parts]),
        nmse_=np.array([part.nmse for part in parts]),
        candidates_=[part.candidates for part in parts],
        spacing_=lattice.spacing if as_pair else lattice.spacing[0],
        amplification_=np.array([amplification_of(fit, part) for part in parts]),
    )


def load(path: "str | PathLike[str] | xarray.Dataset", field: Any = None) -> SFGDPC:
    """The fitted model in a result file, or in the Dataset that `decompose` returns.

    Its grids are in the order of the input's coordinates. With a basis it works on coefficients;
    `reconstruct` of this package gives curves.

    Parameters
    ----------
    field : label or index, optional
        Which field, if the result was split.
    """
    from ._result.model_file import read_model

    fit, result = read_model(path, field)
    model = SFGDPC(**fit.params)
    _adopt(model, fit, result)
    return model
