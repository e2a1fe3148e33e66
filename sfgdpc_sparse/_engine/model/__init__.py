"""The model Z ≈ F(f)·C: its loss, and the two least-squares updates that lower it.

Start with `objective`, which maps the paper to the code. The loops that drive it are in `fitting`.

The modules share these symbols:

- Z is the (N, m) *working matrix*: a curve of m values for each of N sites, centred and scaled.
- W is the diagonal matrix of the sites' weights.
- f holds the N scores of a component.
- F(f) is the (N, q + 1) *design matrix*. Row i has the scores in the q slots of site i's window,
  and then a 1.
- C holds the (q + 1, m) *coefficients*: the loadings B, with a row β_r for each slot, and then the
  intercept α. The paper's B is the transpose of ours.
- λ is the ridge.

==================  ==========================================================================
`objective`         The loss of a whole field, and both updates.
`updates`           The share of one block in those updates.
`correction`        The score update where rounding spoils the normal equations.
`sweep`             The score update of several components, one after another.
`loading_update`    The small dense algebra of C = F⁺Z.
`design`            Products with F, which is never held whole.
`dense_reference`   The same with dense matrices, as the paper does it.
`workspace`         The designs and solvers that a block keeps between updates.
`blocks`            Where Z is held: in this process, or in parts on other machines.
`scores`            Maps of scores, and their standardisation.
`scale`             The working units, and errors in the input's units.
`principal`         Principal directions, from which a fit starts.
`split`             The sums from which a pooled fit works.
`components`        What a fit finds.
`applying`          From scores to curves and back, with fitted components.
`factored_design`   The QR factor of a finished fit's design, for the next two.
`modes`             The singular value decomposition of the rebuilt curves.
`projection`        New loadings for a fit's scores.
`errors`            The MSE and NMSE that components leave.
`sample_error`      The RMSE against the input's own samples.
==================  ==========================================================================
"""
