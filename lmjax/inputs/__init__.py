"""Checking what callers pass, and turning it into the arrays and settings of a problem.

A wrong shape, name or type raises here, at once, and the message names the argument.
"""
