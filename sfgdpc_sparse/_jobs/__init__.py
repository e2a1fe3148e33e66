"""Fit labelled data of one or many fields: in this process, on Dask workers, or lazily.

Start with `job`, which says what is to be fitted, and `field_task`, which fits one field. Then read
`eager.result_of`, which is what `decompose` calls. A job's result is made of a *frame*, the
coordinates and attributes that all fields have in common, and a *record* of arrays for each field.

A job runs in one of two ways:

eager
    Eagerly: it is fitted at once, here or on workers, with checkpoints if they are wanted.
lazy
    Lazily: it becomes a Dask graph, which the user computes later.

Either way, `Job.execution_mode` says how the work is divided:

"each"
    Each field is fitted whole, and by itself. The loop over the fields is in `runner` for an eager
    run, and in `lazy` for a lazy one.
"shared"
    All fields get the same loadings, which `sharing` fits. The same loops then make the records.
"spread"
    The only field is fitted in parts. `spread` chooses between `spaced_field`, which gives each
    worker some subgrids, and `pooled_field`, which sums each chunk where it lies.

These serve the mode "spread":

chunked_field
    The base class of both kinds of field: the input as Dask arrays.
survey
    The decisions that must be taken for the whole field, before any chunk is fitted.
folding
    The rearrangement of chunks into blocks of whole subgrids, and back.

These deal with Dask:

workers
    A local cluster, somebody's scheduler, or neither.
remote_blocks
    The engine's `Blocks`, kept on workers, for shared and spaced fits.
graphs
    Task keys, delayed constants, and a task for each chunk.
rereading
    A second reading of the input, so that the first need not stay in memory.

These fill gaps, and fit nothing:

filling
    The filling of each field, at once or as a Dask graph.
tile_filling
    Its steps, as functions of one tile.
tiling
    The tiles and their halos.

The rest:

checkpoints
    The saved work of an unfinished run. `released_runs` recognises that of earlier releases.
notices
    The warnings about a finished job.
transforming, projecting
    The jobs that apply a saved model to new data: one keeps its loadings, and one its scores.
validating
    The folds that measure a model on dates that it never saw.

Dask is optional. `lazy`, `rereading` and the modules of the mode "spread" import it at once, so the
others import those only when they are needed.
"""
