"""Read tables, as people and their spreadsheets save them. Start with `stations`.

- `stations`: turns a long table, with a row for each station and date, into labelled points.
- `columns`: tells which column is which.
- `text`: splits a text file into its header and its rows of cells.
- `numbers`, `dates`: read a column of cells, however they are spelled.
- `rows`: the form that all of these share, and how a message names a row.
- `matrices`: reads a Gram matrix or weights, which are tables of bare numbers.
"""
