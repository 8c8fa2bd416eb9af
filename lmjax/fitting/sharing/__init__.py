"""Global fits, in which curves have some parameters in common.

`families` gathers the curves that shared parameters link, and each such family is one fit: a
`global_problem`. `curve_set` lays out its unknowns, `arrow_system` solves for its steps, and
`refits` keeps one bad curve from failing the others.
"""
