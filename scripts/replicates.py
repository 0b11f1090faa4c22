"""The paper's replicate study: python scripts/replicates.py --n 500"""

from lfgibbs_ray.cli.common import execute
from lfgibbs_ray.cli.replicates import replicates

if __name__ == "__main__":
    execute(replicates)
