"""The measurements in docs/benchmarks.md: python scripts/benchmark.py --help"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from benchmarks.commands import benchmark
    from benchmarks.shell import execute

    execute(benchmark)
