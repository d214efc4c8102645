"""Limits, decisions, errors and their spellings. No I/O."""
