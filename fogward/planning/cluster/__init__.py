"""`fogward run` on real processes: a launcher, the spawner that forks for it, and what they start."""
