"""Speed, memory and behaviour under load. Each module runs with `python -m`."""
