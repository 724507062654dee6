"""Starting a job on a lazy matrix, and getting its values to the job's tasks."""
