"""This package reads users' tables from files, and writes results as CSV.

`reader` finds a file's header and raw cells, `guessing` infers what each column holds, and `frames` converts
the cells. Whatever could be read in two ways gives an error or a note.
"""
