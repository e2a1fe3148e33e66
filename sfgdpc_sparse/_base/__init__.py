"""Small tools that every layer may use. None knows about the model, and each can be read alone.

Arguments and errors:

- `checks`: checks of a user's arguments.
- `exceptions`: the errors and warnings that users can catch.
- `estimator`: scikit-learn's conventions for an estimator.
- `public`: the module name under which a public class is pickled.

The machine:

- `threads`: the thread pool, and limits on the threads of BLAS and OpenMP.
- `memory`: how much memory is left, and the refusal of jobs that need more.
- `cgroups`: the limits that a container or a batch system sets.
- `installed`: this release's version, and its optional packages.
- `first_fit`: compiles the kernels in several processes, the first time.
- `stages`: shows which stage of a long task is running.

Files:

- `paths`: resolving, comparing and fingerprinting paths.
- `atomic`: writing a file whole or not at all, and by one run at a time.

Numbers and objects:

- `floats`: machine epsilon, and scaling without rounding.
- `longitudes`: where to cut the circle of longitudes.
- `superlu`: SuperLU's options and order for symmetric positive definite matrices.
- `derived`: a cache of what has been computed from an object.
- `types`: the annotation `Array`.
"""
