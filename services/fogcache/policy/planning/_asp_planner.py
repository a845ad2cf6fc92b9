"""The `asp-*` planners: forecast the profile, maximise the ASP for it, and draw the caches."""

from fogcache.policy.planning._forecasts import Forecaster
from fogcache.policy.planning._planner import Choice, Planner, PlannerSetup, Round
from fogcache.policy.planning._success import Network, place

# Most forecasts are zero for most objects. A little of the long run ranks those, so that an F-AP
# is full and does not drop an object for one quiet slot.
_LONG_RUN_SHARE = 0.01


class AspPlanner(Planner):
    def __init__(self, setup: PlannerSetup, forecaster: str) -> None:
        super().__init__(setup)
        self._forecaster = Forecaster(forecaster, forgetting=setup.forgetting)
        self._network = Network(setup.threshold, setup.path_loss, setup.density, setup.noise)

    def _choose(self, step: Round) -> Choice:
        memory = self._column("memory", self._forecaster.rows)
        forecast = self._forecaster.advance(memory, step.counts)
        popularity = forecast + _LONG_RUN_SHARE * self._long_run()
        chances = {
            room: self._network.optimum(popularity, room, step.weights)
            for room in set(step.rooms.values())
        }
        # An object's lots are spread evenly over the M F-APs, so it gets close to M·q copies.
        lots, count = self._column("lots")[0], len(step.rooms)
        holdings = {
            fap: place(chances[room], (lots + number / count) % 1, step.weights, room)
            for number, (fap, room) in enumerate(step.rooms.items())
        }
        return Choice(forecast, holdings)
