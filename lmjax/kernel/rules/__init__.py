"""The table of rules: what each of JAX's primitives does to lazy arrays."""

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
