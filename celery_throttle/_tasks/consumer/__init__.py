"""What runs in a worker's main process: a job's states, and who gets the next free process."""
