"""The UE agent: it fetches through an F-AP, and learns its user's preferences on the device."""

from fogcache.ue._agent import Agent, AgentError

__all__ = ["Agent", "AgentError"]
