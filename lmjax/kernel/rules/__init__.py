"""The table of rules: what each of JAX's primitives does to lazy arrays."""

from lmjax.kernel.rules import (
    control_flow,
    elementwise,
    factorizations,
    fourier,
    host,
    lookups,
    products,
    random_bits,
    reductions,
    reindexing,
    row_maps,
    sorting,
    zeta,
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
    **zeta.RULES,
    **host.RULES,
    **row_maps.RULES,
    **random_bits.RULES,
    **control_flow.RULES,
}
