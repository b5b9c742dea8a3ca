"""Every timing beside its peer: python benchmarks/run.py [WORD ...]

Words keep only the rows that hold them all. It needs `pip install comprisk survival`, R with
survival, cmprsk, riskRegression, mstate and flexsurv, and JAXCR_STUDY_DATA for the real cohorts.
Without a peer it times jaxcr alone. Each module of `speed/` that is listed here gives `ROWS`.
"""

import sys
from importlib import import_module
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for `benchmarks`, when run as a file

from benchmarks.speed.harness import print_table

SUBJECTS = [
    "fits",
    "mixtures",
    "parametric",
    "processes",
    "designs",
    "large_hazards",
    "linear_sums",
    "prediction",
    "saved_models",
    "penalties",
    "per_protocol",
    "states",
    "rates",
    "simulation",
    "second_routes",
]

if __name__ == "__main__":
    rows = [row for name in SUBJECTS for row in import_module(f"benchmarks.speed.{name}").ROWS]
    sys.exit(print_table(rows, sys.argv[1:]))
