"""The table of rules, which says what each of JAX's primitives does to lazy arrays.

A rule is called as `rule(translator, equation, *operands)`, and returns a `LazyArray` or a list of
them. Most rules make no nodes when they are called. They return an array with a function,
usually named `element`, that works out the element at an index when something looks at it.

Each module has the rules of one family of primitives, by the names that a jaxpr gives them. Some of
those names occur only in certain versions of JAX.
"""

from lmjax.kernel.rules import (
    calls,
    control_flow,
    elementwise,
    factorizations,
    fourier,
    lookups,
    products,
    random_bits,
    reductions,
    reindexing,
    sorting,
)
from lmjax.kernel.translation import Rule

RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **reindexing.RULES,
    **lookups.RULES,
    **reductions.RULES,
    **products.RULES,
    **factorizations.RULES,
    **fourier.RULES,
    **sorting.RULES,
    **calls.RULES,
    **random_bits.RULES,
    **control_flow.RULES,
}
