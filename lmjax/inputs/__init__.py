"""Checking what callers pass: arrays, arguments and keywords."""
