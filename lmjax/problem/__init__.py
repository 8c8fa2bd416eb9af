"""One fit: its description, the choice of its stages, and its run through the loop."""
