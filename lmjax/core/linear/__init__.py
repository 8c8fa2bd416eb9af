"""Solvers of the damped linear system (JᵀJ + diag(damping)) δ = -Jᵀr."""
