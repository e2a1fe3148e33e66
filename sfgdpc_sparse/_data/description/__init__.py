"""The description of a fit's data: all that is known about it apart from its values.

A fit makes a `Description` from the input's labels, and the result stores it. `transform`,
`reconstruct` and the plots then ask it how other data lines up with what was fitted. Start with
`description.py`.

- `description`: `Description`, which holds the parts below, and matches new data to them.
- `learning`: `describe_data`, which makes the description of data that is about to be fitted.
- `sites`: `Sites`, the fitted grid or points, and how to find them in other data.
- `curve`: `Curve`, the fitted samples and their positions in the curve.
- `record_matching`: matches new samples to a curve that is a whole record.
- `calendar_matching`: matches new dates to a curve that is a year, a month or a day.

Throughout, "the model" is what was fitted, and "the data" is what is matched to it. The rules are
in docs/applying.md.
"""
