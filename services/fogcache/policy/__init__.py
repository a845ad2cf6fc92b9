"""Eviction, the preference model and the piece layout. No I/O and no clock."""

from fogcache.policy._plugin import EvictionPolicy

__all__ = ["EvictionPolicy"]
