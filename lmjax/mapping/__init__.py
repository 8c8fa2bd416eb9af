"""Mapping a function over many rows, fast on a CPU."""
