"""`python -m benchmarks [name ...]`. Each runs in its own process, so first calls are cold."""

import subprocess
import sys

from benchmarks.harness import describe_machine

NAMES = [
    "batch",
    "first_call",
    "models",
    "sizes",
    "shapes",
    "spellings",
    "cliffs",
    "spectra",
    "sweep",
    "counts",
    "no_start",
    "neutrons",
    "known",
    "tables",
    "groups",
    "global_fits",
    "many_models",
    "stragglers",
    "hand_off",
    "device",
    "ode",
    "memmap",
    "latency",
    "host",
    "losses",
    "noise",
    "posteriors",
    "populations",
    "stated_rates",
    "gradients",
    "heavy_derivatives",
    "layer",
    "network",
    "large",
    "found_structure",
    "scalable",
    "sparse",
    "sparse_scale",
    "heston",
]

chosen = sys.argv[1:] or NAMES
if unknown := sorted(set(chosen) - set(NAMES)):
    sys.exit(f"Unknown benchmarks {unknown}. Choose from {NAMES}.")
print(describe_machine())
failed = []
for name in chosen:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
        failed.append(name)
sys.exit(f"Failed: {failed}" if failed else 0)
