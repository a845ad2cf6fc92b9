"""An HTTP edge cache for a region of cooperating nodes.

Modules whose names start with an underscore are private and may change in any release.
"""
