"""Eviction, the preference model and the piece layout. No I/O and no clock."""
