"""What a job runs on: a memory ceiling, threads or a cluster, and scratch space."""
