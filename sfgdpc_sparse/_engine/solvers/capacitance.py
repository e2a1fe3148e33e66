"""The route that solves a full rectangle exactly, by the FFT and the capacitance matrix method.

The method is that of Buzbee, Dorr, George and Golub (1971). Let M be a matrix that is easy to
invert, and let A differ from it only among a few boundary sites, which the columns of P pick out:

    A = M + P E Pᵀ.

By the Sherman–Morrison–Woodbury formula, the solution of A x = b is then

    x = M⁻¹(b + P c),    where    (I + E G) c = −E u,    G = Pᵀ M⁻¹ P,    u = Pᵀ M⁻¹ b.

E is the *perturbation*, G the *Green's matrix*, and I + E G the *capacitance matrix*. The *charges*
c are the extra sources on the boundary that make M's solution A's. The method is used twice:

1. From a torus to a cylinder. M applies the interior stencil as if both axes were periodic, so the
   FFT inverts it. The boundary is the 4k rows within 2k of the top or the bottom. E and G are the
   same all along those rows, so each wave along them has its own 4k×4k capacitance matrix, which
   `EdgePair` factors. `Cylinder` solves in this way, and that is all that a periodic grid needs.
2. From the cylinder to the rectangle. M is the cylinder's matrix, and the boundary is the 4k
   columns within 2k of the left or the right. The corners couple the waves along those columns, so
   `SideCapacitanceSolver` finds the charges by an inner iteration, which needs no 2-D FFT.

`CapacitanceRoute` hands the result to conjugate gradients, as a preconditioner that is exact but
for rounding.

A *line* is one of those rows or columns. Lines are numbered from −2k to 2k − 1, so that the
negative ones lie at the far edge. Values and charges on 4k lines are held as a *spectrum*: their
real FFT along the lines, of shape (wave, line), scaled so that it keeps their inner product.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import TypeGuard

import numpy as np
from scipy import fft
from scipy.linalg import lapack, solve_triangular

from sfgdpc_kernels import capacitance as kernels
from sfgdpc_kernels.lanes import LANES

from ..._base.memory import return_freed
from ..._base.threads import ThreadPool
from ..._base.types import Array
from ..sites.windows import Neighbourhood, Windows
from .matrix import ScoreMatrix, StencilLayout
from .minimum_norm import SINGULAR_BELOW
from .record import SolveRecord
from .route import FactorOptions, Preconditioner

# On smaller grids, the set-up for each matrix costs more than the other routes' steps.
_FEWEST_SITES = 12_000
# The shorter side must be this many radii long, so that the lines are at most a quarter of it.
_FEWEST_RADII = 16
# Each outer step is a whole solve, so more than a few mean that rounding has the upper hand.
_MOST_STEPS = 8
# Fewer eigenvalues than this are not worth waking a thread for.
_EIGENVALUES_PER_THREAD = 100_000

# The corners' preconditioner covers this many rows at the top, and as many at the bottom.
_CORNER_ROWS = 16
# The inner iteration stores so many directions, and drops them before a solve if it is this full.
_MOST_DIRECTIONS = 400
_RESTART_SHARE = 0.75
# Rounding keeps it from shrinking its residual by more than this.
_LEAST_RELATIVE_RESIDUAL = 1e-10
# It beats the outer tolerances by this factor, so that the next outer step only has to confirm.
_INNER_MARGIN = 10
# It judges its error's energy by the worst of so many recent directions.
_RECENT_DIRECTIONS = 4


def suits_capacitance(windows: Windows) -> TypeGuard[Neighbourhood]:
    """Return whether the windows are those of a large grid with no mask and no weights."""
    lattice = windows.lattice
    return (
        isinstance(windows, Neighbourhood)
        and _FEWEST_SITES <= windows.n_sites == lattice.kept.size
        and 0 < _FEWEST_RADII * windows.radius <= min(lattice.shape)
        and not len(lattice.weights)
    )


class CapacitanceRoute:
    """The `Route` of the capacitance matrix method.

    Its rounding grows as the square of the condition number, so it fails from about 1e10. After
    one failure it yields nothing more.
    """

    name = "seams"  # as results store it

    def __init__(
        self, windows: Windows, n_rhs: int, threads: ThreadPool, factors: FactorOptions
    ) -> None:
        self._threads = threads
        self._costly = False
        self._axes: TorusAxes | None = None
        self._storage = np.empty(0)
        if suits_capacitance(windows):
            self._axes = TorusAxes(windows)
            self._storage = direction_storage(self._axes)

    def preconditioners(
        self, matrix: ScoreMatrix, related: bool, record: SolveRecord
    ) -> Iterator[Preconditioner]:
        if self._axes is None:
            return
        with suppress(np.linalg.LinAlgError):
            yield self._preconditioner(self._axes, matrix)
        self.release()
        return_freed()

    def observe(self, steps: int, converged: bool) -> None:
        # The better the start, the less there is for rounding to spoil.
        if steps > _MOST_STEPS // 2:
            self._costly = True

    def release(self) -> None:
        self._axes = None
        self._storage = np.empty(0)

    def _preconditioner(self, axes: "TorusAxes", matrix: ScoreMatrix) -> Preconditioner:
        """Return the matrix's inverse. Raise LinAlgError if a part of the method is singular."""
        cylinder = Cylinder(axes, matrix, self._threads)
        inverse = Preconditioner(cylinder.solve, _MOST_STEPS, is_inverse=True, costly=self._costly)
        if matrix.windows.lattice.periodic:
            return inverse
        sides = SideCapacitanceSolver(cylinder, self._storage)
        solve_rectangle = partial(cylinder.solve, find_side_charges=sides.charges)
        return replace(inverse, apply=solve_rectangle, set_tolerances=sides.set_tolerances)


class Axis:
    """One periodic axis, and the real Fourier transform along it.

    Its waves have the frequencies ω = 2πj / size, for j from 0 to size // 2. Phases are counted
    from midway between the last position and the first, so that lines p and −1 − p are mirror
    images, which the kernels exploit.

    Attributes
    ----------
    lines
        (4k,): the positions −2k to 2k − 1, which lie within 2k of an edge.
    weights
        (wave,): each wave's weight in the inverse transform. It is 2 / size if the wave also stands
        for its conjugate, and otherwise 1 / size.
    scaling
        (wave,): √weight · exp(−iω/2), which turns a real FFT into a spectrum.
    at_taps
        (4k + 1, wave): exp(iωd), for a stencil's offsets d.
    at_lines
        (4k, wave): the `basis` at the lines.
    at_first_lines
        (wave, 2k, 2): its real and imaginary parts at lines 0 to 2k − 1, for the kernels.
    """

    def __init__(self, size: int, radius: int) -> None:
        self.size = size
        self.lines = np.arange(-2 * radius, 2 * radius)
        wave_numbers = np.arange(size // 2 + 1)
        self._frequencies = 2 * np.pi / size * wave_numbers
        has_conjugate = 2 * wave_numbers % size != 0
        self.weights = np.where(has_conjugate, 2 / size, 1 / size)
        self.scaling = np.sqrt(self.weights) * np.exp(-0.5j * self._frequencies)
        self.at_taps = self.exponentials(np.arange(-2 * radius, 2 * radius + 1))
        self.at_lines = self.basis(self.lines)
        self.at_first_lines = _as_pairs(self.at_lines[2 * radius :].T.copy())

    def exponentials(self, distances: Array) -> Array:
        """Return exp(iωd), of shape (distance, wave)."""
        return np.exp(1j * np.outer(distances, self._frequencies))

    def basis(self, positions: Array) -> Array:
        """Return V, of shape (position, wave), such that Re(V · spectrum) is the values there."""
        return self.exponentials(positions) * self.scaling.conj()

    def to_spectrum(self, values: Array) -> Array:
        """Return the spectrum of real values of shape (size, line)."""
        return np.ascontiguousarray(fft.rfft(values, axis=0) * self.scaling[:, None])

    def to_values(self, spectrum: Array) -> Array:
        """Return the real values, of shape (size, line), that have this spectrum."""
        return fft.irfft(spectrum / self.scaling[:, None], self.size, axis=0)


class TorusAxes:
    """What the method needs of a grid, whatever the matrix.

    Attributes
    ----------
    down, across
        The axis along a column, and the axis along a row.
    classes
        (4k + 1, 4k + 1): the classes of the sites' stencils. Along each axis, the 4k lines come
        first, and the middle of the grid last.
    row_exponentials
        (4k, n_rows): exp(iωp) at the boundary rows p, for all waves of a complex FFT.
    column_exponentials
        (4k, wave): exp(iωp) at the boundary columns p, for the waves of a real FFT.
    """

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        n_rows, n_cols = neighbourhood.lattice.shape
        self.down = Axis(n_rows, neighbourhood.radius)
        self.across = Axis(n_cols, neighbourhood.radius)
        rows = np.append(self.down.lines, n_rows // 2)
        cols = np.append(self.across.lines, n_cols // 2)
        classes = neighbourhood.derived(StencilLayout).classes.reshape(n_rows, n_cols)
        self.classes = classes[np.ix_(rows, cols)]
        self.row_exponentials = np.exp(2j * np.pi * np.outer(self.down.lines, fft.fftfreq(n_rows)))
        self.column_exponentials = self.across.exponentials(self.across.lines)


class EdgePair:
    """The torus's capacitance matrices for two opposite edges, as if those had no corners.

    The 4k lines beside the edges run `along` one axis, and lie at both ends of the `normal` axis.

    Parameters
    ----------
    stencils
        (4k + 1, normal tap, tap along): each line's stencil, and last the interior's.
    inverse_eigenvalues
        (2, normal wave, wave along): the torus's 1/λ(ω, ω′), and its 1/λ(−ω, ω′).

    Attributes
    ----------
    perturbation_taps
        (line, line, tap along): E, which is what the true matrix adds to the torus's, as a stencil.
    perturbation
        (wave, line, line): E for each wave along the lines.
    green
        (wave, line, line): G, which is the torus's response on the lines to charges on them.
    """

    def __init__(
        self,
        along: Axis,
        normal: Axis,
        stencils: Array,
        inverse_eigenvalues: Array,
        threads: ThreadPool,
    ) -> None:
        self.along = along
        self.normal = normal
        self._threads = threads
        lines = normal.lines

        # The parts of 1/λ that are even and odd in ω, with the waves along in groups of `LANES`.
        _, n_normal_waves, n_waves = inverse_eigenvalues.shape
        n_groups = -(-n_waves // LANES)
        even_and_odd = np.empty((2, n_groups, n_normal_waves, LANES))
        kernels.even_and_odd(inverse_eigenvalues, even_and_odd)
        self._even, self._odd = even_and_odd

        self.perturbation_taps = _couple_lines(stencils[:-1] - stencils[-1])
        self.perturbation = np.tensordot(along.at_taps, self.perturbation_taps, (0, 2))
        self.green = self.green_function(len(lines) - 1).take(lines[:, None] - lines, axis=1)

        # Each wave's capacitance matrix is overwritten with its LU factors.
        self._factors = np.eye(len(lines)) + self.perturbation @ self.green
        self._pivots = np.empty(self.green.shape[:2], np.int32)
        kernels.factor_each(self._factors, self._pivots)

    def green_function(self, longest_lag: int) -> Array:
        """Return the torus's response to a charge on one line, d lines away, as (wave, lag d).

        It is the mean of exp(iωd) / λ(ω, ω′) over all ω of the normal axis. The lags run from 0 to
        `longest_lag`, and then from −`longest_lag` to −1, so that a lag is its own index.
        """
        terms = self.normal.exponentials(np.arange(longest_lag + 1)) * (self.normal.weights / 2)
        by_group = terms.real.copy() @ self._even + 1j * (terms.imag.copy() @ self._odd)
        n_waves = len(self.perturbation)
        ahead = by_group.swapaxes(1, 2).reshape(-1, longest_lag + 1)[:n_waves]
        behind = ahead[:, :0:-1].conj()
        return np.hstack([ahead, behind])

    def cross_response(self, other_charges: Array) -> Array:
        """Return the torus's response on these lines to charges on the other pair's, as spectra."""
        response = np.empty(self.green.shape[:2], complex)

        def respond(groups: tuple[int, int]) -> None:
            first, stop = groups
            waves = slice(LANES * first, LANES * stop)
            kernels.carry(
                _as_pairs(other_charges),
                self.normal.at_first_lines,
                self.along.at_first_lines[waves],
                self._even[first:stop],
                self._odd[first:stop],
                _as_pairs(response[waves]),
            )

        n_shares = min(self._threads.size, 1 + self._even.size // _EIGENVALUES_PER_THREAD)
        bounds = [len(self._even) * share // n_shares for share in range(n_shares + 1)]
        self._threads.map(respond, pairwise(bounds))
        return response

    def solve_capacitance(self, spectrum: Array) -> Array:
        """Return (I + E G)⁻¹ · spectrum. An explicit inverse would leave far more rounding."""
        solution = spectrum.copy()
        kernels.solve_each(self._factors, self._pivots, solution)
        return solution

    def charges(self, values: Array) -> Array:
        """Return c = −(I + E G)⁻¹ E u, for the spectrum u of the torus's solution on the lines."""
        return self.solve_capacitance(-_multiply_each_wave(self.perturbation, values))


class Cylinder:
    """The inverse of the score matrix, as it would be if the left and right edges were joined.

    Building it raises LinAlgError if the torus is singular.

    Attributes
    ----------
    ends
        The `EdgePair` of the top and the bottom, whose charges turn the torus into the cylinder.
    sides
        The `EdgePair` of the left and the right.
    """

    def __init__(self, axes: TorusAxes, matrix: ScoreMatrix, threads: ThreadPool) -> None:
        self._axes = axes
        self._threads = threads
        down = axes.down
        across = axes.across
        width = len(down.at_taps)

        # (row, column, tap down, tap across), where row or column −1 is the interior.
        stencils = matrix.table[axes.classes].reshape(*axes.classes.shape, width, width)
        self._stencils = stencils
        eigenvalues = _torus_eigenvalues(axes, stencils[-1, -1])
        if not eigenvalues.min() > SINGULAR_BELOW * matrix.norm:
            raise np.linalg.LinAlgError
        inverses = np.reciprocal(eigenvalues, out=eigenvalues)
        self._inverse_eigenvalues = inverses

        def build_ends() -> EdgePair:
            return EdgePair(across, down, stencils[:, -1], inverses, threads)

        def build_sides() -> EdgePair:
            transposed = stencils[-1].swapaxes(1, 2)
            return EdgePair(down, across, transposed, inverses.swapaxes(1, 2), threads)

        self.ends, self.sides = threads.map(lambda build: build(), [build_ends, build_sides])

    def corner_perturbation(self) -> Array:
        """Return what the true matrix adds beyond both pairs' perturbations, where they cross.

        It is a square matrix over the 4k×4k sites of the four corners, which are taken row by row.
        """
        stencils = self._stencils
        extra = stencils[:-1, :-1] - stencils[:-1, -1:] - stencils[-1:, :-1] + stencils[-1, -1]
        by_rows = _couple_lines(extra.swapaxes(1, 2))  # (row, row′, column, tap across)
        by_both = _couple_lines(by_rows.transpose(2, 3, 0, 1))  # (column, column′, row, row′)
        return by_both.transpose(2, 0, 3, 1).reshape(len(by_both) ** 2, -1)

    @cached_property
    def _multipliers(self) -> Array:
        """The torus's 1/λ, laid out as a 2-D real FFT that is viewed as real numbers.

        Each stands twice: for a real part, and for an imaginary part.
        """
        positive, negative = self._inverse_eigenvalues
        n_rows = self._axes.down.size
        n_positive = len(positive)
        multipliers = np.empty((n_rows, positive.shape[1]), complex)
        np.multiply(positive, 1 + 1j, out=multipliers[:n_positive])
        np.multiply(negative[n_rows - n_positive : 0 : -1], 1 + 1j, out=multipliers[n_positive:])
        return multipliers.view(float)

    def solve(self, rhs: Array, find_side_charges: Callable[[Array], Array] | None = None) -> Array:
        """Return the cylinder's solution for the vector `rhs`, by one 2-D FFT and its inverse.

        ``find_side_charges(u)`` gives charges to add on the side lines, from the spectrum u of the
        cylinder's solution there. With `SideCapacitanceSolver.charges`, the result is the
        rectangle's solution.
        """
        axes = self._axes
        down = axes.down
        across = axes.across
        workers = self._threads.size

        # Solve on the torus, but transform back only on the lines.
        sources = fft.rfft2(rhs.reshape(down.size, across.size), workers=workers)
        on_torus = (sources.view(float) * self._multipliers).view(complex)
        on_ends = (axes.row_exponentials @ on_torus).T * (across.scaling / down.size)[:, None]
        end_charges = self.ends.charges(on_ends)

        if find_side_charges is None:
            side_sources = np.zeros((down.size, len(down.lines)))
        else:
            to_side_lines = (axes.column_exponentials * across.weights).T
            on_sides = down.to_spectrum(fft.ifft(on_torus @ to_side_lines, axis=0).real)
            side_charges = find_side_charges(on_sides + self.sides.cross_response(end_charges))
            # These charges change the values on the ends, and so the charges there.
            end_charges = self.ends.charges(on_ends + self.ends.cross_response(side_charges))
            side_sources = down.to_values(side_charges)

        # The 2-D FFT of charges on 8k lines is a product of rank 8k. It reuses `on_torus`.
        down_factor = np.hstack([axes.row_exponentials.T.conj(), fft.fft(side_sources, axis=0)])
        across_factor = np.vstack([end_charges.T / across.scaling, axes.column_exponentials.conj()])
        sources += np.matmul(down_factor, across_factor, out=on_torus)

        # Solve on the torus again, with the charges.
        sources.view(float)[:] *= self._multipliers
        by_rows = fft.ifft(sources, axis=0, overwrite_x=True, workers=workers)
        return fft.irfft(by_rows, across.size, overwrite_x=True, workers=workers).ravel()


def _torus_eigenvalues(axes: TorusAxes, stencil: Array) -> Array:
    """Return λ(ω, ω′) and λ(−ω, ω′), as (2, wave down, wave across).

    For the interior `stencil` S, λ(ω, ω′) = Σ S[d, d′] cos(ωd + ω′d′).
    """
    summed_down = axes.down.at_taps.T @ stencil
    positive = np.hstack([summed_down.real, -summed_down.imag])
    negative = np.hstack([summed_down.real, summed_down.imag])
    across = np.vstack([axes.across.at_taps.real, axes.across.at_taps.imag])
    return np.array([positive, negative]) @ across


def direction_storage(axes: TorusAxes) -> Array:
    """Return the array in which each `SideCapacitanceSolver` in turn keeps its directions.

    Its shape is (4, direction, real numbers in a spectrum). It takes no more than about 256 bytes
    for each site, of which little is ever touched.
    """
    n_directions = min(_MOST_DIRECTIONS, 8 * axes.across.size // len(axes.across.lines))
    return np.empty((4, n_directions, 2 * axes.down.at_lines.size))


class SideCapacitanceSolver:
    """The inner iteration, which finds the charges that turn the cylinder into the rectangle.

    It solves C c = −E u on the side lines, for C = I + E G. Here G is the cylinder's Green's
    matrix, and E includes the corners. The method is a flexible minimal-residual one. It keeps
    directions Z and the factorisation C Z = Q R, so that c = Z R⁻¹ Qᵀ(−E u) has the least residual
    in their span. Each further direction comes from one of two preconditioners, in turn: the first
    solves as if the sides had no corners, and the second as if there were only corners.

    All solves with one cylinder share the directions. Each row of these arrays belongs to one
    direction, and is a spectrum that is flattened to real numbers.

    Attributes
    ----------
    _inputs
        The vectors to which the preconditioners were applied.
    _directions
        Z, which is what they returned.
    _responses
        G Z.
    _basis
        Q, which is orthonormal. `_triangle` is R.
    _energies
        For each q in Q, the energy qᵀ G C⁻¹ q of the error that leaves q as its residual.
    """

    def __init__(self, cylinder: Cylinder, storage: Array) -> None:
        self._ends = cylinder.ends
        self._sides = cylinder.sides
        self._corner_perturbation = cylinder.corner_perturbation()
        corners = _CornerPreconditioner(cylinder, self._corner_perturbation)
        self._preconditioners = (cylinder.sides.solve_capacitance, corners.solve)
        self._inputs, self._directions, self._responses, self._basis = storage
        self._capacity = len(self._basis)
        self._triangle = np.zeros((self._capacity, self._capacity))
        self._energies: list[float] = []
        self._residual_target = 0.0
        self._energy_target = 0.0

    def set_tolerances(self, residual: float, energy: float) -> None:
        """Take the residual's norm and the error's energy that the outer iteration accepts."""
        self._residual_target = residual / _INNER_MARGIN
        self._energy_target = energy / _INNER_MARGIN

    def charges(self, values: Array) -> Array:
        """Return c, given the spectrum u of the cylinder's solution on the side lines."""
        residual = -_flatten(self._apply_perturbation(values))
        attainable = _LEAST_RELATIVE_RESIDUAL * float(np.linalg.norm(residual))
        target = max(self._residual_target, attainable)
        if len(self._energies) > _RESTART_SHARE * self._capacity:
            self._energies.clear()

        # Use the directions of earlier solves first.
        known_basis = self._basis[: len(self._energies)]
        coordinates = list(known_basis @ residual)
        residual -= coordinates @ known_basis

        while len(coordinates) < self._capacity and self._needs_direction(residual, target):
            basis_vector = self._add_direction(residual)
            coordinates.append(basis_vector @ residual)
            residual -= coordinates[-1] * basis_vector
        coefficients = self._solve_triangle(np.array(coordinates))
        return self._unflatten(coefficients @ self._directions[: len(coordinates)])

    def _needs_direction(self, residual: Array, target: float) -> bool:
        """Return whether neither the residual nor the error's estimated energy is small enough."""
        norm = np.linalg.norm(residual)
        if not norm > target:
            return False
        if len(self._energies) < len(self._preconditioners):  # too few for an estimate
            return True
        energy = norm**2 * max(self._energies[-_RECENT_DIRECTIONS:])
        return not energy <= self._energy_target

    def _add_direction(self, residual: Array) -> Array:
        """Extend Z, Q and R by one direction, and return the new vector of Q."""
        count = len(self._energies)
        turn = count % 2

        # Precondition only the part of the residual that this preconditioner has not yet seen. In
        # a stall, the whole would nearly repeat a direction, and rounding would swamp the rest.
        seen = self._inputs[turn:count:2]
        unseen = self._inputs[count]
        unseen[:] = residual - (seen @ residual) @ seen
        unseen /= np.linalg.norm(unseen) or 1
        direction = self._preconditioners[turn](self._unflatten(unseen))
        response = self._apply_green(direction)
        self._directions[count] = _flatten(direction)
        self._responses[count] = _flatten(response)

        # Orthonormalise C·direction against Q, by classical Gram–Schmidt done twice.
        known_basis = self._basis[:count]
        basis_vector = self._basis[count]
        basis_vector[:] = _flatten(direction + self._apply_perturbation(response))
        column = self._triangle[:, count]
        column[:] = 0
        for _ in range(2):
            overlaps = known_basis @ basis_vector
            basis_vector -= overlaps @ known_basis
            column[:count] += overlaps
        column[count] = np.linalg.norm(basis_vector) or 1
        basis_vector /= column[count]

        # For the last vector q of Q, C⁻¹q = Z R⁻¹ (0, …, 0, 1)ᵀ.
        last_unit_vector = np.zeros(count + 1)
        last_unit_vector[count] = 1
        coefficients = self._solve_triangle(last_unit_vector)
        self._energies.append(abs(coefficients @ (self._responses[: count + 1] @ basis_vector)))
        return basis_vector

    def _apply_green(self, charges: Array) -> Array:
        """Return G c: the torus's response to these charges, and to those induced on the ends."""
        induced = self._ends.charges(self._ends.cross_response(charges))
        return _multiply_each_wave(self._sides.green, charges) + self._sides.cross_response(induced)

    def _apply_perturbation(self, values: Array) -> Array:
        """Return E u: the sides' perturbation, wave by wave, and the corners', site by site."""
        at_corner_rows = self._sides.along.at_lines
        corner_values = (at_corner_rows @ values).real.ravel()
        corner_terms = (self._corner_perturbation @ corner_values).reshape(len(at_corner_rows), -1)
        side_terms = _multiply_each_wave(self._sides.perturbation, values)
        return side_terms + at_corner_rows.T.conj() @ corner_terms

    def _solve_triangle(self, coordinates: Array) -> Array:
        """Return R⁻¹ · coordinates, for as many directions as there are coordinates."""
        count = len(coordinates)
        return solve_triangular(self._triangle[:count, :count], coordinates, check_finite=False)

    def _unflatten(self, flat: Array) -> Array:
        return flat.view(complex).reshape(self._sides.green.shape[:2])


class _CornerPreconditioner:
    """A dense solve with the block of the sides' capacitance matrix that is nearest the corners.

    Its unknowns are the charges on the side lines in the first and the last `depth` rows, taken row
    by row. Building it raises LinAlgError if that block is singular.
    """

    def __init__(self, cylinder: Cylinder, corner_perturbation: Array) -> None:
        down = cylinder.sides.along
        n_lines = len(down.lines)
        margin = n_lines // 2  # E couples a row to those within 2k
        depth = min(max(_CORNER_ROWS, margin), down.size // 2 - margin)
        green = _green_near_corners(cylinder.ends, depth, margin)

        # Form E G. Each row of the grid applies the sides' stencil to the 4k + 1 rows around it.
        stencil = cylinder.sides.perturbation_taps.swapaxes(1, 2).reshape(n_lines, -1)
        n_taps = stencil.shape[1]
        starts = range(0, 2 * depth * n_lines, n_lines)
        product = np.vstack([stencil @ green[start : start + n_taps] for start in starts])
        corners = slice((depth - margin) * n_lines, (depth + margin) * n_lines)
        corners_in_green = slice(depth * n_lines, (depth + 2 * margin) * n_lines)
        product[corners] += corner_perturbation @ green[corners_in_green]

        self._factors, self._pivots, singular = lapack.dgetrf(product + np.eye(len(product)))
        if singular:
            raise np.linalg.LinAlgError
        self._to_rows = down.basis(np.arange(-depth, depth))
        self._to_spectrum = self._to_rows.T.conj()

    def solve(self, spectrum: Array) -> Array:
        """Return the spectrum of the charges near the corners that remove this residual there."""
        residual = (self._to_rows @ spectrum).real
        charges, _ = lapack.dgetrs(self._factors, self._pivots, residual.ravel())
        return self._to_spectrum @ charges.reshape(residual.shape)


def _green_near_corners(ends: EdgePair, depth: int, margin: int) -> Array:
    """Return a block of the cylinder's Green's matrix on the side lines, site by site.

    Its columns are charges in the rows −depth to depth − 1. Its rows are the responses there, and
    `margin` rows further on both sides. Both list their sites row by row.

    For each wave across, the cylinder's response in row i to a charge in row j is

        g(i − j) − g(i − lines) (I + E G)⁻¹ E g(lines − j),

    where g is the torus's Green's function, and the lines, E and G are those of the `ends`.
    """
    lines = ends.normal.lines
    n_lines = len(lines)
    charge_rows = np.arange(-depth, depth)
    response_rows = np.arange(-depth - margin, depth + margin)
    torus_green = ends.green_function(2 * depth + margin)

    # The second term, as (wave, response row, charge row).
    from_lines = torus_green.take(response_rows[:, None] - lines, axis=1)
    to_lines = from_lines[:, margin:-margin].conj().swapaxes(1, 2)
    columns = [ends.solve_capacitance(ends.perturbation[..., line]) for line in range(n_lines)]
    via_ends = from_lines @ np.stack(columns, axis=2) @ to_lines

    # Sum over the waves, for each lag between two side lines: (lag, response row, charge row).
    lags = np.concatenate([np.arange(n_lines), np.arange(1 - n_lines, 0)])
    terms = ends.along.exponentials(lags) * ends.along.weights
    green = (terms @ torus_green).real[:, response_rows[:, None] - charge_rows]
    # Re(exp(±iωd) · z) = cos ωd · Re z ∓ sin ωd · Im z, so two sums serve both signs of a lag.
    cosine_sums = np.tensordot(terms.real[:n_lines], via_ends.view(float), 1)[..., ::2]
    sine_sums = np.tensordot(terms.imag[:n_lines], via_ends.view(float), 1)[..., 1::2]
    green[:n_lines] -= cosine_sums - sine_sums
    green[: n_lines - 1 : -1] -= cosine_sums[1:] + sine_sums[1:]

    by_lines = green[lines[:, None] - lines]  # (line, line′, response row, charge row)
    return by_lines.transpose(2, 0, 3, 1).reshape(len(response_rows) * n_lines, -1)


def _couple_lines(stencils: Array) -> Array:
    """Turn stencils (line, tap, …) into matrices (line, line′, …).

    Taps that lead beyond the lines must be zero.
    """
    n_lines, width = stencils.shape[:2]
    lines = np.arange(n_lines)
    taps = lines - lines[:, None] + width // 2
    in_stencil = (taps >= 0) & (taps < width)
    matrices = stencils[lines[:, None], np.where(in_stencil, taps, 0)]
    matrices[~in_stencil] = 0
    return matrices


def _multiply_each_wave(matrices: Array, spectrum: Array) -> Array:
    """Return the product of each wave's matrix (wave, line, line′) with its row of the spectrum."""
    return (matrices @ spectrum[..., None])[..., 0]


def _as_pairs(values: Array) -> Array:
    """View complex numbers as real ones, with a last axis of their two parts."""
    return values.view(float).reshape(*values.shape, 2)


def _flatten(spectrum: Array) -> Array:
    """View a spectrum as a real vector, whose dot products are those of the values."""
    return spectrum.view(float).ravel()
