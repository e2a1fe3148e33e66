"""The sites of a fit, and which of them lie in each one's window.

Start with `lattice`, and then read `windows`.

- `lattice`: which sites have data, their weights, and the rule at the edges.
- `windows`: the table ν of the scores that rebuild each site's curve.
- `subgrids`: the independent grids into which a spacing or a stack of fields divides the sites.
- `points`: sites at any positions, and the nearest site to each slot of a window.
- `flat_map`: the rectangle around points, which pooling divides into blocks.
- `pooling`: the coarse grid of a pooled fit, and the maps R to its nodes and P back.
- `curve_products`: the products of a pooled field's curves, stored or streamed.
- `arrays`: checks of a user's fields and maps, and their conversion to arrays over sites.
- `weights`: checks of the sites' weights, and their scaling to a mean of 1.
- `weightless`: how the curves at sites of weight 0 are kept from affecting a fit.
"""
