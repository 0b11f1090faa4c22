"""The `lfgibbs` command."""
