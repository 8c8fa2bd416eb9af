"""Run benchmarks and print their tables: `python -m benchmarks [--record] [topic[.table] ...]`."""

import argparse
import importlib
import sys
import traceback
from collections.abc import Callable

from benchmarks import printing
from benchmarks.harness import Skipped, describe_machine, in_new_process
from benchmarks.printing import Table

TOPICS = (
    "first_call",
    "batches",
    "data_forms",
    "shapes",
    "simulators",
    "derivatives",
    "searches",
    "global_fits",
    "populations",
    "noise",
    "constraints",
    "posteriors",
    "reliability",
    "large",
    "networks",
    "sparse",
    "calibration",
    "gpu_plans",
    "device",
)


def tables_named(name: str) -> dict[str, Callable[[], Table]]:
    """Return all the tables of "topic", or the one of "topic.table", by their full names."""
    topic = name.partition(".")[0]
    if topic not in TOPICS:
        sys.exit(f"There is no topic {topic!r}. Choose from {', '.join(TOPICS)}.")
    module = importlib.import_module(f"benchmarks.{topic}")
    tables = {f"{topic}.{table.__name__}": table for table in module.TABLES}
    if name == topic:
        return tables
    if name not in tables:
        sys.exit(f"There is no table {name!r}. Choose from {', '.join(tables)}.")
    return {name: tables[name]}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", default=TOPICS, help="topics or tables; all by default")
    parser.add_argument("--record", action="store_true", help="rewrite docs/benchmarks.md")
    arguments = parser.parse_args()

    tables = {}
    for name in arguments.names:
        tables |= tables_named(name)

    print(describe_machine())
    failed = []
    for name, table in tables.items():
        print(f"\n{name}", flush=True)
        try:
            # In a process of its own, a table finds nothing compiled, and may set JAX's flags.
            text = printing.markdown(in_new_process(printing.rows_of, table))
        except Skipped as reason:
            print(f"skipped: {reason}")
            continue
        except Exception:
            traceback.print_exc()
            failed.append(name)
            continue
        print(text, flush=True)
        if arguments.record:
            printing.record(name, text)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
