"""Nested dissection of sites by their positions, and the fronts that it gives a CSR matrix."""

import numpy as np

from .compilation import Array, kernel

LEFT, SEPARATOR, RIGHT = 0, 1, 2
_CUTS = 31


@kernel
def sides(sites: Array, own: Array, furthest: Array) -> Array:
    """Each site's side of the cut with the fewest sites for those that it parts, along either axis.

    A site stands at `own`, and is coupled to none beyond `furthest`. Without a cut, all separate.
    """
    best, axis, place = np.inf, 0, 0.0
    for tried in range(2):
        cuts = np.full(_CUTS + 1, np.inf)
        for number in range(_CUTS):  # a sample, sorted as it is drawn
            value = own[tried, sites[int((0.5 + 0.6180339887 * number) % 1 * len(sites))]]
            while number and cuts[number - 1] > value:
                cuts[number], number = cuts[number - 1], number - 1
            cuts[number] = value
        begun, ended = np.zeros(_CUTS + 1), np.zeros(_CUTS + 1)
        for site in sites:
            first = last = 0
            for step in (16, 8, 4, 2, 1):
                first += step * (cuts[first + step - 1] < own[tried, site])
                last += step * (cuts[last + step - 1] < furthest[tried, site])
            begun[first] += 1
            ended[last] += 1
        left, right = 0.0, float(len(sites))
        for number in range(_CUTS):
            left, right = left + ended[number], right - begun[number]
            ratio = (len(sites) - left - right + 1) / (left * right)
            if ratio < best and 16 * min(left, right) >= len(sites):
                best, axis, place = ratio, tried, cuts[number]
    found = np.full(len(sites), SEPARATOR, np.int8)
    for number in range(len(sites) if best < np.inf else 0):
        if furthest[axis, sites[number]] <= place:
            found[number] = LEFT
        elif own[axis, sites[number]] > place:
            found[number] = RIGHT
    return found


@kernel
def analyse_rows(
    pattern: tuple[Array, Array], pivots: Array, inherited: Array, places: Array
) -> tuple[Array, Array, Array]:
    """A front's sites, and the places in it of the pivots' entries and of the `inherited` sites.

    Children come first. `places` holds −1 for a site that is still to be eliminated, and else −2.
    """
    indptr, columns = pattern
    longest = 0
    for place in range(len(pivots)):
        places[pivots[place]] = place
        longest = max(longest, indptr[pivots[place] + 1] - indptr[pivots[place]])
    sites, size = np.empty(len(inherited) + len(pivots) * (longest + 1), np.int32), len(pivots)
    for site in inherited:
        if places[site] == -1:
            places[site], sites[size], size = 0, site, size + 1
    for place in range(len(pivots)):
        sites[place] = pivot = pivots[place]
        for site in columns[indptr[pivot] : indptr[pivot + 1]]:
            if places[site] == -1:
                places[site], sites[size], size = 0, site, size + 1
    sites[len(pivots) : size].sort()
    for place in range(size):
        places[sites[place]] = place
    targets = np.full((len(pivots), longest), -1, np.int32)
    for place in range(len(pivots)):
        first = indptr[pivots[place]]
        for entry in range(first, indptr[pivots[place] + 1]):
            targets[place, entry - first] = places[columns[entry]]
    routes = np.empty(len(inherited), np.int32)
    for entry in range(len(inherited)):
        routes[entry] = places[inherited[entry]]
    for place in range(size):
        places[sites[place]] = -2 if place < len(pivots) else -1
    return sites[:size].copy(), targets, routes
