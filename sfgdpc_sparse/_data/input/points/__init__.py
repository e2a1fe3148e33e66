"""Read *points*: sites that lie along one dimension, as on a mesh or at stations.

One rule runs through this package. A site's position, its identifier and its place in a mesh are
coordinates of the data from the moment that its file is opened, so they move with it. Two lists of
sites are never paired by their order if both say which site is which. Start with `placing`.

- `placing`: gives a variable those coordinates, from its own file or from the user's `grid`.
- `sources`: finds the sites that a file declares.
- `conventions`: the table of what each model calls things.
- `positions`: which two coordinates place the sites.
- `mesh`: a mesh's topology, in the form of UGRID 1.0.
- `layouts`: unpacks the ways in which CF stores stations.
- `matching`: finds the sites of one list in another.
- `common_sites`: brings several files to one list of sites, so that they can be joined.
- `sea_floor`: warns of the zeros that ocean models write below the sea floor.
"""
