"""Large problems whose Jacobian is made of small blocks. See docs/sparse.md."""

from lmjax.sparse.sparse_solve import covariance, solve
from lmjax.sparse.statement import Manifold, Problem, Residuals, Variables

__all__ = ["Manifold", "Problem", "Residuals", "Variables", "covariance", "solve"]
