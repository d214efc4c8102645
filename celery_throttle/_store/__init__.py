"""Redis: connections, keys, the Lua scripts and the outage policy."""
