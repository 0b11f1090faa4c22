"""The measurements in docs/benchmarks.md. They use only the public names and commands, as a user would."""
