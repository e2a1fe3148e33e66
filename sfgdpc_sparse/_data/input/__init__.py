"""Turn files and labelled arrays into one lazy variable, and find its sites, curves and fields.

Start with `reading`, where files enter, or with `arrays`, where a program's own data does.
docs/input.md describes the rules as a user sees them.

From files to one variable:

- `request`: what the user asks to read and to fit, and the account of how it was read.
- `reading`: opens each file by its format, joins them, and applies ``--isel``.
- `labelling`: the one step that gives a variable its sites and dates, as its file is opened.
- `formats`: tells a file's format from its first bytes.
- `opening`: opens one netCDF file, Zarr store or .npy array.
- `classic_size`: the size that a netCDF3 file should have, to detect one that is cut off.
- `netcdf_lock`: keeps two threads from using the netCDF library at once.
- `variables`: picks a variable from a netCDF file or Zarr store, with its coordinates.
- `geotiff`, `grib`: read those formats.
- `map_stack`: the lazy array of separately stored maps that those two return.
- `file_matching`: checks that files belong together, and lays one's grid on another's.
- `joining`: joins the files along the coordinate in which they differ.
- `errors`: the error for files that their times do not put in order.
- `missing`: turns stored numbers into values, with NaN for those that are missing.
- `tables`: a package that reads stations, Gram matrices and weights from text.

From a program's own data:

- `arrays`: brings labelled arrays to the form in which files are read.
- `wrappers`: takes the arrays of xugrid and uxarray apart.
- `plain`: gives an estimator their bare values.

Where the sites are:

- `coordinates`: what a coordinate means, and a grid's map projection.
- `axes`: which dimensions are the grid and the curve, and which way the grid runs.
- `points`: a package for sites that lie along one dimension, as on a mesh or at stations.
- `likeness`: checks that a site is like its neighbours, as it is if its position is right.
- `globe`: the sites' weights, and the check that longitudes close the circle.
- `subset`: chooses the sites to fit, by region and by thinning.
- `existence`: lays the user's flags of where values exist on the data.
- `lookup`: finds the values of one coordinate in another.

When the samples were taken:

- `times`: decodes dates, and the intervals that they stand for.
- `calendar`: the rule from a date to a field, and to a place in that field's curve.
- `periods`: cuts the data into fields, and places each field's samples on [0, 1].
"""
