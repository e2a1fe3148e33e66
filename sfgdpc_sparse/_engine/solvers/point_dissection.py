"""The nested dissection of scattered points.

Evenly spread points are cut along parallels and meridians, as their windows run. That is quick, and
gives separators of about 2k·√n of the n points, for windows of radius k.

Where points crowd, a window reaches over very many others, so no straight line parts them. Such a
region is ordered by the graph of the matrix instead: by METIS if it is installed, and otherwise by
minimum degree. Its separators are then read off the elimination tree of that order.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfgdpc_kernels import fronts as kernels
from sfgdpc_kernels.tables import elimination_tree

from ..._base.superlu import minimum_degree_order
from ..._base.types import Array
from ..sites.points import map_axes
from ..sites.windows import Windows
from .matrix import RowLayout
from .scikit_sparse import metis_order

# So few points are not cut any further.
_LEAF_POINTS = 40
# A straight cut is given up if its separator has more than this many times k·√n points.
_WIDEST_SEPARATOR = 4
# In a smaller region, even a poor cut costs less than ordering its graph.
_FEWEST_FOR_GRAPH = 1000
# A separator from an elimination tree leaves no connected part with more than this share.
_LARGEST_SHARE = 0.9


class Dissection(NamedTuple):
    """A separator, and the dissections of the parts that it separates: at most two."""

    separator: Array
    parts: list["Dissection"]


def dissect_points(windows: Windows) -> Dissection:
    """Return the dissection of all the points on which these windows lie."""
    assert windows.lattice.places is not None
    indptr, columns = windows.derived(RowLayout).csr
    # (axis, site): where each site stands, and the furthest site to which it is coupled.
    coordinates = map_axes(windows.lattice.places.having_data(windows.lattice.kept))
    furthest = np.array([np.maximum.reduceat(axis[columns], indptr[:-1]) for axis in coordinates])

    def dissect(sites: Array) -> Dissection:
        if len(sites) <= _LEAF_POINTS:
            return Dissection(sites, [])
        sides = kernels.sides(sites, coordinates, furthest)
        separator = sites[sides == kernels.SEPARATOR]
        widest = _WIDEST_SEPARATOR * windows.radius * math.sqrt(len(sites))
        if len(sites) >= _FEWEST_FOR_GRAPH and len(separator) > widest:
            return _GraphOrder(windows.graph, sites).dissection()
        halves = [sites[sides == side] for side in (kernels.FIRST_HALF, kernels.SECOND_HALF)]
        return Dissection(separator, [dissect(half) for half in halves if len(half)])

    return dissect(np.arange(windows.n_sites, dtype=np.int32))


class _GraphOrder:
    """Some sites in an order with little fill, and its elimination tree.

    A *node* is a place in that order. Once a node is removed, the subtrees of its children are not
    coupled to one another.
    """

    def __init__(self, graph: sparse.csr_array, sites: Array) -> None:
        graph = graph[sites][:, sites]
        order = metis_order(graph)
        if order is None:
            order = minimum_degree_order(graph)
        graph = graph[order][:, order]
        pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int32)
        self._sites = sites[order]
        self._roots: list[int] = []
        self._children: list[list[int]] = [[] for _ in order]
        self._sizes = [1] * len(order)  # of each node's subtree
        for node, parent in enumerate(elimination_tree(pattern).tolist()):
            if parent < 0:
                self._roots.append(node)
            else:  # children come before their parents, so this subtree is complete
                self._children[parent].append(node)
                self._sizes[parent] += self._sizes[node]

    def dissection(self) -> Dissection:
        return self._dissect(self._roots)

    def _dissect(self, roots: list[int]) -> Dissection:
        """Return the dissection of the subtrees below these roots."""
        size_of = self._sizes.__getitem__
        total = sum(map(size_of, roots))
        if total <= _LEAF_POINTS:
            return Dissection(self._sites[self._nodes_below(roots)], [])

        # Take nodes from the top of the largest subtree, for as long as it is too large.
        separator: list[int] = []
        subtrees = sorted(roots, key=size_of)
        while subtrees and size_of(subtrees[-1]) > _LARGEST_SHARE * (total - len(separator)):
            top = subtrees.pop()
            separator.append(top)
            subtrees += sorted(self._children[top], key=size_of)
        halves = self._in_two_halves(subtrees)
        return Dissection(self._sites[separator], [self._dissect(half) for half in halves if half])

    def _nodes_below(self, roots: list[int]) -> list[int]:
        """Return the roots and all their descendants."""
        nodes = list(roots)
        for node in nodes:  # the list grows as it is read
            nodes += self._children[node]
        return nodes

    def _in_two_halves(self, roots: list[int]) -> tuple[list[int], list[int]]:
        """Divide subtrees into two runs of about equal size. Those close in order stay together."""
        roots = sorted(roots)
        ends = np.cumsum([0, *(self._sizes[root] for root in roots)])
        middle = int(np.abs(2 * ends - ends[-1]).argmin())
        return roots[:middle], roots[middle:]
