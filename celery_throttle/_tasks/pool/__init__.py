"""What runs in the process that executes a task."""
