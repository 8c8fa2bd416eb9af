"""Speed, memory and reliability, each beside a peer in the same run.

There is a module for each topic. It lists its `TABLES`, which are functions that yield the rows of
one table of docs/benchmarks.md. A row is a dict from a column's heading to its cell.
"""

import os

# A first call is to be a first call, so nothing may come from the disk.
os.environ.setdefault("LMJAX_CACHE", "off")
