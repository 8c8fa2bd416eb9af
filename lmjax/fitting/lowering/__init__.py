"""Lowering the structure of a description to a problem, and to a way to bind its numbers."""
