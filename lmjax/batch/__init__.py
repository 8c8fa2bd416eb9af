"""Running one `Problem` on many inputs."""
