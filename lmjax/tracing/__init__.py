"""Tracing the caller's function once, and knowing when that trace is out of date."""
