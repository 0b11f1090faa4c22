"""The measurements in docs/benchmarks.md: python scripts/benchmark.py --help"""

import sys
from pathlib import Path

from lfgibbs_ray.cli.common import execute

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from benchmarks.commands import benchmark

    execute(benchmark)
