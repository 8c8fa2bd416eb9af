"""Plan and run: where a lowered fit runs, and in what pieces."""
