"""The result of a fit: its format, and how it is built, written, read and evaluated.

A result is a *frame*, the Dataset of coordinates and attributes that all fields share, and one
*record* of arrays for each field. Read docs/file-format.md first, and then `schema`.

The format:

- `schema` lists the variables, makes a frame, and joins a frame and arrays into a Dataset.
- `records` turns a `Fit` into a record, and a result back into a `Fit`.
- `described` stores the `Description` of the input in the frame, and reads it back.
- `metadata` carries the input's attributes over, as far as they still hold.

Writing:

- `output` checks the place that a file goes to, and replaces only what this package wrote.
- `writing` writes netCDF or Zarr, a field at a time.
- `geotiff` writes maps as the bands of a GeoTIFF, whose pixels `georeference` places.

Reading:

- `reading` opens a result, and finds a field by its label.
- `checking` refuses a result that was cut, renamed or damaged.
- `picking` repairs a result after the user has picked fields or components from it.
- `migration` adds what the results of earlier releases lack.

Using:

- `reconstruction` rebuilds the curves from a result.
- `modes` gives the patterns and series of those curves.
- `verdict` says what a validation shows.
- `model_file` saves and loads an estimator's fit as a result.
"""
