"""`SFGDPC`, the estimator for plain arrays, and `load`, which reads one from a result.

The estimator checks its arguments, hands the arrays to `_engine.fitting.array_fit`, and shows the
`Fit` that comes back as attributes. Checkpoints, files and labelled data need other layers, which
are imported only by the calls that use them; xarray is slow to import.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._base import checks
from ._base.estimator import fitted_components
from ._base.exceptions import ConvergenceWarning, InputError
from ._base.public import public
from ._base.types import Array
from ._data.input.plain import without_labels
from ._engine.fitting.array_fit import (
    ArrayInput,
    checked_input,
    checked_score_maps,
    fit_array,
    project_array,
    rebuild_array,
    transform_array,
    transformed_nmse,
)
from ._engine.fitting.messages import convergence_message, shortfalls, unconverged
from ._engine.fitting.monitor import Progress
from ._engine.fitting.settings import Settings, point_spacing, with_preset
from ._engine.gaps.handling import Gaps
from ._engine.model.applying import amplification_of, neighbour_table
from ._engine.model.components import Candidate, Component, Fit
from ._engine.model.modes import Modes, modes_of
from ._engine.sites.points import Points, in_space
from ._pipeline import PipelineStep, feeds_another_step

if TYPE_CHECKING:
    import xarray

    from ._jobs.checkpoints import Checkpoints


@public()
class SFGDPC(PipelineStep):
    """Describe a grid of curves by a few maps of scores.

    The name stands for spatial functional generalized dynamic principal components. Each component
    is one map. The curve at a site is rebuilt from the scores in a small window around it, each
    times a curve of its own, its *loading*. A window of radius 0 gives ordinary principal
    components (EOFs). The defaults give the results of the published method. Read a fit by its
    `modes`, and not by its scores.

    Errors are reported as NMSE, the normalised mean squared error: the share of the variance
    between sites that the components leave unexplained.

    Parameters
    ----------
    n_components : int, float or "auto", default 1
        How many components to fit, or the share of the variance to explain, such as 0.9. A search
        for a share stops at m components. "auto" finds how many latent fields there are: it fits
        one component, two, and so on, as `refit` does, and keeps those before the gains drop most.
    max_radius : int, default 3
        Try windows of radius 0 to this, and keep the best. Radius k is 2k + 1 sites wide.
    radius : int, optional
        Use a window of this radius, and try no other.
    criterion : {"bic", "aic", "loo", "bng"}, default "bic"
        What chooses the radius: the Bayesian or Akaike's information criterion, the leave-one-out
        error, or Bai and Ng's criterion. The smaller radius wins a tie.
    tol : float, default 1e-4
        Stop once an update lowers the error by at most this share.
    max_iter : int, default 500
        Stop after this many updates in any case, with a warning.
    solver : {"auto", "iterative", "cholmod", "banded", "dense"}, default "auto"
        How to solve for the scores. Without `accelerate`, they differ only by rounding.
    center : bool, default True
        Report NMSE as a share of the variance. If False, it is a share of the mean square. The fit
        is the same.
    standardize : bool, default False
        Give every coefficient the same variance before fitting. Results are still in the input's
        units, except the candidates' `mse` and `criterion`.
    progress : bool or "auto", default "auto"
        Show progress on standard error. "auto" does once a fit has run for 15 seconds.
    n_jobs : int, optional
        How many cores to use; by default, all that the process may use.
    boundary : {"compact", "clamp", "self"}, default "compact"
        What stands in for a neighbour beyond an edge or a coast. "clamp" takes the nearest site in
        the grid, or the site itself at a coast. "self" always takes the site itself. Under the
        paper's rule, "compact", a site with 5 of its 8 neighbours gives them the first 5 of the
        neighbours' loadings, whatever their directions, and takes the other 3 itself.
    periodic : bool, default False
        Join the first and last columns, as longitudes are joined on the globe.
    accelerate : bool, default False
        Take longer steps, to converge in fewer updates. The fit may end in another local minimum
        than the paper's method does; usually it ends lower.
    n_starts : int, default 1
        Number of starting points. The first is the paper's; the others are random.
    random_state : int or numpy.random.Generator, optional
        The seed for those starting points.
    spacing : int, (int, int) or "auto", default 1
        How many cells apart the sites of a window are, in rows and in columns. On a fine grid, a
        wide window suits the features better and is much faster. "auto" chooses from the data.
        On `Points` it is any positive number, which multiplies their usual distance.
    ridge : float, default 0
        A penalty that keeps the loadings small. With 1e-6, three digits of the scores suffice.
    gaps : {"predict", "mask", "refuse"}, optional
        What to do with a curve that is partly missing: fill it from the field's other curves, leave
        its site out, or raise an error, which is the default.
    refit : bool, default False
        Once each component has been fitted to what the ones before it left, fit them all together.
        That lowers the last NMSE, and raises the earlier ones. A warning says if they cancel.
    max_components : int, default 5
        The most that ``n_components="auto"`` may choose. It stays at least 2 below m.
    pooling : int, (int, int) or "auto", default 1
        Make each place of the window a block of so many cells, or steps on `Points`. Features that
        are smaller than a block are fitted as by an EOF, with one series and no window. On a fine
        grid this gives smooth maps in seconds.

    Attributes
    ----------
    scores_ : (p, n1, n2) array
        The maps of the p components, with mean 0 and standard deviation 1, and NaN where a site was
        left out. For a stack of fields the shape is (p, fields, n1, n2).
    loadings_ : list of (q, m) arrays
        For each component, the loading of each site in the window: the centre first, then the
        others row by row.
    intercepts_ : (p, m) array
        The curve that each component adds everywhere. The first includes the mean curve.
    nmse_ : (p,) array
        The NMSE of the first component, of the first two, and so on.
    mse_ : (p,) array
        The mean squared error in the same way, in the input's units squared.
    rmse_ : (p,) array
        The root mean squared error of the input's valid values. Every site counts alike, except
        that those of weight 0 are left out.
    field_nmse_ : (p, fields) array
        Each field's NMSE, relative to its own variance. It has one column if there is one field.
    radii_ : (p,) array
        The radius that each component got. A table of sites counts as radius 1.
    n_iter_ : (p,) array
        How many updates that radius took, before any refit.
    converged_ : (p,) array
        Whether it met `tol` within `max_iter`.
    candidates_ : list of lists of Candidate
        For each component, how the fit went at every radius that was tried.
    mask_ : (n1, n2) array
        True where a site was left out. For a stack of fields the shape is (fields, n1, n2).
    spacing_ : number or (int, int)
        The spacing that was used.
    pooling_ : int or (int, int)
        The pooling that was used.
    detail_loadings_ : (p, m) array
        With pooling, each component's series for the features within a block. Otherwise zero.
    amplification_ : (p,) array
        By how much each component magnifies an error in its scores. It is 1 at radius 0.
    n_components_ : int
        The number p of components.
    gains_ : array
        With ``n_components="auto"``, the logarithm of the factor by which the first component
        lowers the error, the second, and so on, to one beyond `max_components`. Otherwise empty.
    n_features_in_ : int
        The number m of coefficients in a curve.

    See Also
    --------
    decompose : Fit data that has coordinates and dates.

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
    nmse_: Array
    mse_: Array
    rmse_: Array
    field_nmse_: Array
    radii_: Array
    n_iter_: Array
    converged_: Array
    candidates_: list[list[Candidate]]
    mask_: Array
    spacing_: float | tuple[int, int]
    pooling_: int | tuple[int, int]
    detail_loadings_: Array
    amplification_: Array
    n_components_: int
    gains_: Array
    n_features_in_: int
    # Pickles store the next two under these names, as they do the attributes above.
    # What the fit used is kept apart from the arguments, which `set_params` may change.
    _fit: Fit
    # The result from which `load` read the model, with its coordinates.
    _result: "xarray.Dataset | None"

    def __init__(
        self,
        n_components: float | str = 1,
        max_radius: int = 3,
        *,
        radius: int | None = None,
        criterion: str = "bic",
        tol: float = 1e-4,
        max_iter: int = 500,
        solver: str = "auto",
        center: bool = True,
        standardize: bool = False,
        progress: bool | str = "auto",
        n_jobs: int | None = None,
        boundary: str = "compact",
        periodic: bool = False,
        accelerate: bool = False,
        n_starts: int = 1,
        random_state: Any = None,
        spacing: float | tuple[int, int] | str = 1,
        ridge: float = 0.0,
        gaps: str | None = None,
        refit: bool = False,
        max_components: int = 5,
        pooling: int | tuple[int, int] | str = 1,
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
        self.gaps = gaps
        self.refit = refit
        self.pooling = pooling
        self.max_components = max_components

    @classmethod
    def from_preset(cls, preset: str, /, **overrides: Any) -> Self:
        """Make an estimator with the settings that suit a kind of data.

        Parameters
        ----------
        preset : {"pooled", "fine"}
            Both are for high-resolution grids, and stand for ``ridge=1e-6, boundary="clamp",
            accelerate=True``. "pooled" adds ``pooling="auto"``, and gives the cleaner maps. "fine"
            adds ``spacing="auto"``.
        **overrides
            Any arguments of `SFGDPC`. They win over the preset's.

        Returns
        -------
        SFGDPC
            The estimator, not yet fitted.
        """
        return cls(**with_preset(preset, overrides))

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
        *,
        grid_shape: tuple[int, int] | None = None,
        sites: ArrayLike | Points | None = None,
        init: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        callback: Callable[[Progress], Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> Self:
        """Fit a field, or fit one set of loadings to a stack of fields.

        Parameters
        ----------
        X : (n1, n2, m) or (fields, n1, n2, m) array
            A curve of m values at each site of the grid. A site whose whole curve is NaN or masked
            is left out. With `grid_shape`, it may be (N, m), with the sites row by row.
        y : array, optional
            A scikit-learn pipeline's target, which the fit ignores. If one is given with (N, m)
            rows, `transform` and `fit_transform` return (N, p) rows, as the next step needs them.
        grid_shape : (int, int), optional
            The grid's rows and columns, if `X` is (N, m).
        sites : Points or (N, q) array of int, optional
            For sites that are no grid: their positions, or a table of neighbours. `X` is then
            (N, m), or a stack of those, and N takes the place of (n1, n2) in every shape. Row i of
            a table lists the sites whose scores rebuild site i, and starts with i.
        init : (n1, n2) array, or one for each of the first components, optional
            Scores to start from, in place of the first principal component.
        weights : (n1, n2) or (n1, 1) array, optional
            How much each site counts in the fit and in NMSE. Only their ratios matter. A site of
            weight 0 keeps its score, and its values are not read.
        callback : callable, optional
            Called with a `Progress` after every update, perhaps from another thread. If it returns
            True, the fit stops and keeps the best that it has found.
        checkpoint : path, optional
            A folder in which to save the fit as it goes, and on Ctrl-C. The same call then resumes,
            and removes what it saved once the fit is complete. Your own files may stand there too.

        Returns
        -------
        SFGDPC
            This estimator, fitted.
        """
        checks.ignorable_target(X, y)
        settings = Settings.check(self.get_params())
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of one argument, not {callback!r}")
        if sites is not None and grid_shape is not None:
            raise InputError("give grid_shape or sites, not both")
        data = checked_input(
            without_labels(X),
            settings,
            grid_shape=grid_shape,
            sites=sites,
            init=init,
            weights=weights,
        )

        with _open_checkpoints(checkpoint, settings, data) as checkpoints:
            store = None if checkpoints is None else checkpoints.state_file(0)
            fit, stopped = fit_array(data, settings, store, callback)
            _adopt(self, fit)
            self._gives_rows = checks.is_matrix(X) and (y is not None or feeds_another_step())
            if checkpoints is not None and not stopped:
                checkpoints.discard()

        if not stopped:
            for message in _convergence_warnings(self, settings):
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for a pickle, with plain data in place of the fit and the result."""
        state = super().__getstate__()
        fit = state["attributes"].pop("_fit", None)
        if fit is not None:
            result = state["attributes"].pop("_result")
            state["fit"] = fit.to_state()
            state["result"] = None if result is None else result.to_dict("array", encoding=True)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, and add the attributes that one of an earlier release lacks."""
        super().__setstate__(state)
        if "fit" in state:
            self._fit = Fit.from_state(state["fit"])
            self._result = None
            if state["result"] is not None:
                import xarray

                self._result = xarray.Dataset.from_dict(state["result"])
            if "gains_" not in vars(self):  # from release 0.2.0
                _adopt(self, self._fit, self._result)
        elif "_fit" in state:  # from release 0.1.0
            _adopt(self, self._fit, self._result)

    @property
    def neighbours_(self) -> list[Array]:
        """For each component, the (N, q) table of the sites that rebuild each site.

        Sites are counted as in the input, row by row of a grid, and a stack has a table for each
        field. A site that was left out lists only itself. The tables are made at each use.
        """
        fitted_components(self)
        return [neighbour_table(self._fit, radius) for radius in self.radii_.tolist()]

    def reconstruct(self, n_components: int | None = None) -> Array:
        """Rebuild the curves from the fitted components.

        Parameters
        ----------
        n_components : int, optional
            Use only the first components; by default, all.

        Returns
        -------
        (n1, n2, m) or (fields, n1, n2, m) array
            The fitted curves, with NaN where a site was left out.
        """
        count = fitted_components(self, n_components)
        return self.inverse_transform(self.scores_[:count])

    def transform(
        self,
        X: ArrayLike,
        *,
        grid_shape: tuple[int, int] | None = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """Find the scores that best rebuild new data with the fitted loadings.

        Parameters
        ----------
        X : (n1, n2, m) or (fields, n1, n2, m) array
            Curves like those that were fitted, on any grid and with any mask. (N, m) rows are taken
            to lie on the fitted grid, unless `grid_shape` says otherwise. If the model was loaded
            with coordinates, a DataArray on that grid is brought to its order.
        grid_shape : (int, int), optional
            The grid's rows and columns, if `X` is (N, m).
        weights : (n1, n2) or (n1, 1) array, optional
            By default, a grid of the fitted shape has the weights of the fit, and any other none.

        Returns
        -------
        (p, n1, n2) or (p, fields, n1, n2) array
            The scores, on the scale of `scores_`; they are not standardised again. In a pipeline,
            or after a fit with a target, (N, m) rows give (N, p) rows.
        """
        values, settings = self._new_data(X)
        maps = transform_array(self._fit, values, settings, grid_shape=grid_shape, weights=weights)
        return self._output(maps, X)

    def score(
        self,
        X: ArrayLike,
        y: Any = None,
        *,
        grid_shape: tuple[int, int] | None = None,
        weights: ArrayLike | None = None,
    ) -> float:
        """Give the share of new data's variance that the fitted loadings can rebuild.

        The scores are found anew, as by `transform`. So this can choose a radius or a ridge on
        fields that were left out, but it never falls with more components.

        Parameters
        ----------
        X : array
            As for `transform`.
        y : array, optional
            Ignored. scikit-learn passes it.
        grid_shape : (int, int), optional
            As for `transform`.
        weights : array, optional
            As for `transform`.

        Returns
        -------
        float
            1 − NMSE, so that higher is better.
        """
        values, settings = self._new_data(X)
        nmse = transformed_nmse(self._fit, values, settings, grid_shape=grid_shape, weights=weights)
        return 1 - float(nmse)

    def _new_data(self, X: ArrayLike) -> tuple[Any, Settings]:
        """Return the bare values of new data, and the settings with which to find its scores."""
        fitted_components(self)
        if self._result is not None and hasattr(X, "coords"):
            from ._data.result.model_file import in_fitted_order

            X = in_fitted_order(self._result, X)
        settings = Settings.check({"solver": self.solver, "gaps": self.gaps, "n_jobs": self.n_jobs})
        return without_labels(X), settings

    def fit_transform(self, X: ArrayLike, y: Any = None, **options: Any) -> Array:
        """Fit, and return the scores.

        Parameters
        ----------
        X : array
            As for `fit`.
        y : array, optional
            As for `fit`.
        **options
            The other arguments of `fit`.

        Returns
        -------
        array
            A copy of `scores_`; or (N, p) rows, if `X` is rows and there is a target or a pipeline.
        """
        return self._output(self.fit(X, y, **options).scores_.copy(), X)

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """Build the curves that given scores stand for.

        Parameters
        ----------
        scores : (p, n1, n2) or (p, fields, n1, n2) array
            Maps for the first p components, with NaN where there is no site.

        Returns
        -------
        (n1, n2, m) or (fields, n1, n2, m) array
            The curves, with NaN in the same places.
        """
        fitted_components(self)
        fit = self._fit
        given = checks.real_array("scores", scores)
        may_be_rows = self._gives_rows or self._container() not in (None, "default")
        is_rows = may_be_rows and given.ndim == 2 and len(given) == fit.lattice.kept.size
        maps = given.T.reshape(-1, *self.scores_.shape[1:]) if is_rows else given
        curves = rebuild_array(fit, checked_score_maps(fit, maps), checks.core_count(self.n_jobs))
        return curves.reshape(len(given), -1) if is_rows else curves

    def modes(self, n_modes: int | None = None) -> Modes:
        """Find the patterns and the series that make up the rebuilt curves.

        The scores are a code that the loadings decode, so they cannot be read as a map. The modes
        can: they are the EOFs of `reconstruct()`, weighted as the fit was. With ``radius=0`` they
        are the principal components of the data. Each series has its largest value positive.

        Parameters
        ----------
        n_modes : int, optional
            Keep only the first modes; by default, all.

        Returns
        -------
        Modes
            A named tuple of `patterns`, `series` and `shares`. The rebuilt curves are their mean
            curve, plus the sum of the patterns times their series.
        """
        fitted_components(self)
        functions = None
        if self._result is not None:
            from ._data.result.model_file import basis_of

            functions = basis_of(self._result.isel(field=0, missing_dims="ignore"))
        return modes_of(self._fit, n_modes, functions, checks.core_count(self.n_jobs))

    def project(self, X: ArrayLike) -> Self:
        """Keep the scores, and find the loadings that best rebuild other dates at the same sites.

        This is what projecting later years on the patterns is for EOFs. The loadings of all
        components are found together, with the model's ridge and weights.

        Parameters
        ----------
        X : (n1, n2, T) or (N, T) array
            Curves of any length at the model's sites; a stack, if the model is of one. If the model
            was loaded from a result, a DataArray is treated as by the function `project`: it is
            matched by its labels, and the result's means are subtracted. A plain array is not.

        Returns
        -------
        SFGDPC
            A new fitted model, whose `nmse_`, `reconstruct` and `modes` are those of `X`.
        """
        fitted_components(self)
        if self._result is not None and hasattr(X, "coords"):
            from ._data.result.model_file import at_fitted_sites
            from ._decompose import project

            is_one_labelled_field = "variable" in self._result.attrs and self._fit.by_field is None
            if is_one_labelled_field:
                projection = project(self._result, X, gaps=self.gaps)  # type: ignore[arg-type]
                if projection.sizes.get("field", 1) > 1:
                    raise InputError("X holds several fields; the function project splits them")
                return load(projection)  # type: ignore[return-value]
            X = at_fitted_sites(self._result, X)
        given = {"gaps": self.gaps, "n_jobs": self.n_jobs}
        gaps = Gaps(Settings.check(given).gaps, self._fit.params.get("standardize", False))
        fit = replace(self._fit, params=self._fit.params | given)
        fit = project_array(fit, without_labels(X), gaps)
        model = type(self)(**fit.params)
        _adopt(model, fit)
        return model

    def to_dataset(self) -> "xarray.Dataset":
        """Give the fit in the form of a result file.

        Returns
        -------
        xarray.Dataset
            The variables that the manual's page on the file format describes.
        """
        from ._data.result.model_file import to_dataset
        from ._data.result.schema import outward

        fitted_components(self)
        if self._result is None:
            return to_dataset(self._fit)
        return outward(self._result.copy(deep=True))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to a file that `load` reads. A failed write leaves any old file as it was.

        Parameters
        ----------
        path : path
            A netCDF file, or a Zarr store if the name ends in .zarr. If it exists, it must be empty
            or an earlier result.
        """
        from ._data.result.model_file import save_dataset

        save_dataset(path, self.to_dataset())


def load(path: "str | PathLike[str] | xarray.Dataset", field: Any = None) -> SFGDPC:
    """Read a fitted model from a result.

    Its maps are in the order of the input's coordinates. If a basis was used, the model works on
    that basis's coefficients, and with `anomalies` it works on anomalies. The functions
    `reconstruct` and `transform` work on the curves as they were given.

    Parameters
    ----------
    path : path or xarray.Dataset
        A file from `SFGDPC.save` or ``sfgdpc fit``, or the Dataset that `decompose` returns.
    field : label or index, optional
        Which field to read, if the result was split. With shared loadings, the default is all.

    Returns
    -------
    SFGDPC
        The fitted estimator.
    """
    from ._data.result.model_file import read_model

    fit, result = read_model(path, field)
    model = SFGDPC(**fit.params)
    _adopt(model, fit, result)
    return model


@contextmanager
def _open_checkpoints(
    folder: str | PathLike[str] | None, settings: Settings, data: ArrayInput
) -> Iterator["Checkpoints | None"]:
    """Hold the folder for this fit and yield its checkpoints, or yield None if there is no folder.

    It raises if the folder holds another run. A run is known by its settings and by checksums of
    its arrays. Any change in what goes into those would keep saved runs from resuming.
    """
    if folder is None:
        yield None
        return
    from ._jobs.checkpoints import checkpoints_in, checksum, run_identity
    from ._jobs.released_runs import array_run

    sites = data.sites
    if isinstance(sites, Points):
        sites = in_space(sites)
        settings = replace(settings, stretch=point_spacing(settings.given["spacing"]))
    arrays = {}
    for name, given in {"init": data.init, "weights": data.weights, "sites": sites}.items():
        arrays[name] = None if given is None else checks.real_array(name, given)
    values = data.values
    fields = values.reshape(-1, *values.shape[-3:])
    checksums = [checksum(field) for field in fields]
    identity = run_identity(settings, checksums, grid=values.shape, **arrays)

    def identity_in_earlier_releases() -> dict[str, Any]:
        return array_run(settings, data=values, **arrays)

    with checkpoints_in(folder, n_fields=1) as checkpoints:
        checkpoints.resume(identity, identity_in_earlier_releases)
        yield checkpoints


def _convergence_warnings(model: SFGDPC, settings: Settings) -> list[str]:
    """Return a message for each way in which a fitted model falls short of its settings."""
    messages = []
    unfinished = unconverged(model.candidates_)
    if unfinished:
        messages.append(convergence_message(unfinished, settings))
    constant = not model.loadings_[0].any()
    amplification = model.amplification_.max()
    return messages + shortfalls(model.nmse_, constant, amplification, model.gains_, settings)


def _adopt(model: SFGDPC, fit: Fit, result: "xarray.Dataset | None" = None) -> None:
    """Set all the model's fitted attributes from `fit`, and from the `result` that held it."""
    lattice = fit.lattice
    components = fit.components
    row_axis = lattice.kept.ndim - 2
    scores = np.stack(
        [fit.as_given(lattice.to_grid(component.scores), row_axis) for component in components]
    )
    nmse = np.array([component.nmse for component in components])
    if lattice.places is None:
        spacing: Any = _number_or_pair(lattice.spacing, given=fit.params.get("spacing", 1))
    else:
        spacing = point_spacing(fit.params.get("spacing", 1))
    # One update sets them all, so that an error leaves the model as it was.
    vars(model).update(
        _fit=fit,
        _result=result,
        scores_=scores,
        loadings_=[component.loadings for component in components],
        intercepts_=np.stack([component.intercept for component in components]),
        nmse_=nmse,
        mse_=np.array([component.mse for component in components]),
        rmse_=np.full(len(components), np.nan) if fit.sample_rmse is None else fit.sample_rmse,
        field_nmse_=nmse[:, None].copy() if fit.by_field is None else fit.by_field["nmse"],
        radii_=np.array([component.chosen.radius for component in components]),
        n_iter_=np.array([component.chosen.n_iter for component in components]),
        converged_=np.array([component.chosen.converged for component in components]),
        candidates_=[component.candidates for component in components],
        mask_=fit.as_given(~lattice.kept, row_axis),
        spacing_=spacing,
        pooling_=_number_or_pair(lattice.pooling, given=fit.params.get("pooling", 1)),
        detail_loadings_=np.array([_detail_loading(component) for component in components]),
        amplification_=np.array([amplification_of(fit, component) for component in components]),
        n_components_=len(components),
        gains_=np.empty(0) if fit.gains is None else fit.gains,
        n_features_in_=len(fit.column_weights),
    )


def _number_or_pair(used: tuple[int, int], given: Any) -> int | tuple[int, int]:
    """Return a spacing or a pooling as one number, unless a pair was `given` or is needed."""
    if np.ndim(given) or used[0] != used[1]:
        return used
    return used[0]


def _detail_loading(component: Component) -> Array:
    """Return the loading of the component's detail, which is zero without pooling."""
    return 0 * component.intercept if component.detail is None else component.detail
