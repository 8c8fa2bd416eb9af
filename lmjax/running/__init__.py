"""Running a problem: alone or as a batch, now or inside the caller's trace.

`dispatch` is the way in. It sends concrete inputs to `eager`, which passes batches on to `feeding`,
and traced inputs to `solve_primitive`. Both take their compiled code from a `program`.
"""
