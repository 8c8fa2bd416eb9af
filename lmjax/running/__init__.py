"""Running a problem: alone or as a batch, now or inside the caller's trace."""
