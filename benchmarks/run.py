"""Run every benchmark, or those named, each in a process of its own.

python benchmarks/run.py [peers engine large ...]
"""

import subprocess
import sys
from pathlib import Path

folder = Path(__file__).parent
names = sys.argv[1:] or [
    path.stem.removeprefix("bench_") for path in sorted(folder.glob("bench_*.py"))
]
for name in names:
    print(f"\n== {name}", flush=True)
    code = f"from timing import show; from bench_{name} import measure; show(measure())"
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
