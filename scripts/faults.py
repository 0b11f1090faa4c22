"""Kill tasks, actors and the driver at random, and compare the draws: python scripts/faults.py --kills 50"""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from benchmarks.faults import faults
    from benchmarks.shell import execute

    execute(faults)
