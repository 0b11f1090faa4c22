"""The measurements in docs/benchmarks.md. They use public names only, and are not in the wheel."""
