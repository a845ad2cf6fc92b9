"""Planners, which fill each F-AP ahead of demand, a slot at a time."""
