"""The load generator and simulator for fogcache.

Modules whose names start with an underscore are private and may change in any release.
"""
