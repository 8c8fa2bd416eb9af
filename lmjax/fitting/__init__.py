"""Curve fitting with named parameters, on top of solves."""
