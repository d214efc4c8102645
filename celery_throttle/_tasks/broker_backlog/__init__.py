"""`throttle_backlog="broker"`, and the fallback when parking fails: every wait is a countdown."""
