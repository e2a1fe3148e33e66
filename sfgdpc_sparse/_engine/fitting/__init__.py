"""The algorithm that fits a field: section 2 of the paper, and what we add to it.

A fit is three nested loops. `deflation` fits one component after another. For each, `selection`
tries every radius. At each radius, `alternation` repeats the update until the loss stops falling.
Start reading at `alternation.alternate`, and go outwards.

The ways in
    array_fit      gaps, weights and errors of a plain array, as `SFGDPC.fit` receives it
    field_fit      from a field without gaps to its `Fit`, with or without pooling
    settings       the estimator's arguments, checked
    auto_spacing   what ``spacing="auto"`` and ``pooling="auto"`` choose

The paper's loops
    deflation      components in turn, each fitted to what the earlier ones left
    selection      one component at every radius, and the criterion that chooses
    alternation    alternating least squares at one radius, and the loop that drives every step

Beyond the paper
    acceleration   L-BFGS steps in the loadings
    sampling       the sample of subgrids on which most accelerated updates run
    refit          all components at once
    ordering       the order of components that were fitted at once
    counting       the number of components, for ``n_components="auto"``
    held_out       the errors of a model, of EOFs and of cosines in samples that were left out
    pooled         a fit on a coarse grid, joined with principal components of the detail

Records and reports
    state          where a fit stands, which is also the format of checkpoints
    extraction     what a finished fit leaves, and how any block gets its scores from that
    monitor        progress, the user's callback, and when to save the state
    messages       the warnings about a fit that fell short

Throughout, N is the number of sites, m that of a curve's values, q that of a window's slots, and
p that of the components. Z is the (N, m) *working matrix*: the curves, centred and scaled, less
the components so far. F is the (N, q + 1) design matrix of the scores f, whose last column is
ones. The (q + 1, m) coefficients C are the loadings B above the intercept, so that Z ≈ FC.
"""
