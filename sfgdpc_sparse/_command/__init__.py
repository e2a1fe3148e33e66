"""The `sfgdpc` command. Start with `main`, and then read `fit`.

`main` parses the command line, runs a subcommand, and turns a failure into an exit status.

Each subcommand is a module of its name, with a one-line `SUMMARY`, `add_arguments(parser)` and
`run(arguments)`. No help text may come from a docstring, since `python -OO` drops those.

- `fit`: fit the data, and write the result.
- `modes`: write the patterns and series of a result.
- `validate`: measure a model on dates that it never saw.
- `project`: find the loadings of new dates on a saved model's scores.
- `transform`: find the scores of new data under a saved model.
- `reconstruct`: write the curves that a result gives.
- `fill`: write the data with its gaps filled.
- `plot`: draw a result.
- `compare`: fit SFGDPC and the baselines to the same data.
- `reproduce`: repeat one of the paper's simulation studies.
- `demo`: fit and draw a sample data set.
- `compile`: build every kernel ahead of time.
- `info`: show the solvers, libraries and threads that a fit would use.

The subcommands share these modules:

- `input_options`: the options that choose the data, the weights and the workers.
- `model_options`: the estimator's arguments as options.
- `inputs`: reads the files that the options name, and makes a job of them.
- `applying`: the options and steps of both `project` and `transform`.
- `summary`: says what was read, before the fit.
- `report`: writes the result and says what it holds, after the fit.
"""
