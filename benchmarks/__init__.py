"""Benchmarks: `python -m benchmarks`. They compare within one run, on loopback."""

import os
from pathlib import Path

os.environ["LSLAPICFG"] = str(Path(__file__).parents[1] / "harness" / "lsl_api.cfg")
os.environ["OPENBLAS_NUM_THREADS"] = "1"
