"""Solvers of the damped linear system (JᵀJ + diag(damping)) δ = -Jᵀr.

`base` has the records that they all take and return. `dense` has the direct solvers, which use
`unrolled` for small systems, and `cg` has conjugate gradients. `inverse` finds the rank and the
inverse of JᵀJ, for the audit and for standard errors.
"""
