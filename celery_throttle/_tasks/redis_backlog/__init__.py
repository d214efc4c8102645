"""`throttle_backlog="redis"`: tasks are parked in lines, and free processes lease them."""
