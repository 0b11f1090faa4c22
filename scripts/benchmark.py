"""The measurements in docs/benchmarks.md: python scripts/benchmark.py --help"""

from lfgibbs_ray.cli.benchmark import benchmark
from lfgibbs_ray.cli.common import execute

if __name__ == "__main__":
    execute(benchmark)
