"""Traced forms of the parts of SciPy and NumPy that have no protocol for other arrays."""
