"""This package is the `lfgibbs` command. Its modules put off heavy imports, so that `--help` is quick."""
