"""Global fits: curves that have some parameters in common."""
