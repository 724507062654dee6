"""From what a user gives, in memory or as any number of files, to trajectories."""
