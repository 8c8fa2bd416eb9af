"""Derivatives of a solve: implicit, or through its unrolled steps."""
