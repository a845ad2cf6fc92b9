"""Planners by name. Importing this loads SciPy, which an F-AP does without."""

from fogcache._errors import InputError
from fogcache._units import Capacity
from fogcache.policy.planning._agents import table_shape
from fogcache.policy.planning._asp_planner import AspPlanner
from fogcache.policy.planning._planner import Planner, PlannerSetup
from fogcache.policy.planning._plans import Q_LEARNING, Q_VFA, RSVD
from fogcache.policy.planning._q_planners import QVfaPlanner, TabularPlanner
from fogcache.policy.planning._rsvd_planner import RsvdPlanner

_KINDS = {Q_LEARNING: TabularPlanner, Q_VFA: QVfaPlanner, RSVD: RsvdPlanner}


def make_planner(name: str, setup: PlannerSetup) -> Planner:
    if name in _KINDS:
        return _KINDS[name](setup)  # type: ignore[abstract]
    return AspPlanner(setup, name.removeprefix("asp-"))


def check_table(capacity: Capacity, faps: int, objects: int) -> None:
    """Refuse tabular Q-learning at once, where the library's size is known."""
    if capacity.in_bytes:
        raise InputError(
            "q-learning's table needs a capacity in objects; give a bare number, or use q-vfa"
        )
    for room in {capacity.amount // faps, -(-capacity.amount // faps)}:
        table_shape(objects, objects, room)
