"""A compiler from a jaxpr to vector code, with one row of a batch in each lane of a vector.

A *kernel* is the machine code that it makes for a function of one row. A function passes through
these steps, which docs/kernel.md describes:

1. `translation` applies the `rules` to `lazy_arrays`, whose elements are scalar `nodes`.
2. `row_graph` gathers the nodes of the whole function, and `schedule` puts them in order.
3. `emitter` writes them as LLVM's text, inside the loop over rows that `driver` writes.
4. `machine` compiles and loads the text, and `disk_cache` keeps the code for the next process.
5. `compiled` runs the code from Python, and `xla_call` runs it from a program of XLA's.

`row_map` offers all of this as a JAX primitive that maps a function over rows.
"""
