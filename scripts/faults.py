"""Kill tasks, actors and the driver at random, and compare the draws: python scripts/faults.py --kills 50"""

from lfgibbs_ray.cli.common import execute
from lfgibbs_ray.studies.benchmarks.faults import faults

if __name__ == "__main__":
    execute(faults)
