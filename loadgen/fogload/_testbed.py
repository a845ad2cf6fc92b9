"""A throwaway region with its own origin."""

import contextlib
import csv
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

from fogcache._errors import FogError
from fogcache._local import HOST, LocalRegion
from fogcache._ports import free_ports
from fogcache._processes import Child, stop
from fogcache._remote import Remote
from fogcache._settings import ChoiceSettings, PlanningSettings, load
from fogload._progress import note
from fogload._replay import Pace, header_name, replay
from fogload._results import Result
from fogload._simulate import check_planner
from fogload.traces._trace import Trace


@contextlib.contextmanager
def testbed(faps: int, settings: Mapping[str, str]) -> Iterator[LocalRegion]:
    with contextlib.ExitStack() as stack:
        data = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fogload-")))
        [port] = free_ports(1)
        command = [sys.executable, "-P", "-m", "fogload", "origin", "--port", str(port)]
        origin = Child("origin", [*command, "--max-age", "365d"], {}, data / "origin.log")
        stack.callback(stop, [origin])
        origin.start()
        note(f"starting a region of {faps} F-AP{'s' * (faps > 1)}")
        region = LocalRegion(data, faps, 0, {**settings, "ORIGIN": f"http://{HOST}:{port}"})
        stack.enter_context(region)
        if origin.dead:
            raise FogError(f"the origin did not start: {origin.last_words()}")
        note(f"the status page is at {region.control_url}/#token={quote(region.token)}")
        yield region


def replay_locally(
    trace: Trace,
    faps: int,
    settings: Mapping[str, str],
    pace: Pace,
    warmup: float,
    then: Callable[[Result], None] = lambda _: None,
) -> Result:
    """`then` is called while the region still runs."""
    choice, planning = load(ChoiceSettings, settings), load(PlanningSettings, settings)
    setup = planning.planner_setup(locate=trace.locate)
    check_planner(choice.policy, choice.capacity, faps, trace, setup)
    with contextlib.ExitStack() as stack:
        if setup.source:  # the region knows users and contents by the names that a replay sends
            file = stack.enter_context(tempfile.NamedTemporaryFile("w", suffix=".csv", newline=""))
            rows = [(header_name(user), key, rating) for user, key, rating in setup.source]
            csv.writer(file).writerows([("user", "key", "rating"), *rows])
            file.flush()
            settings = {**settings, "SOURCE": file.name}
        region = stack.enter_context(testbed(faps, settings))
        watched_at = time.monotonic()

        def watch() -> None:
            nonlocal watched_at
            if time.monotonic() - watched_at > 0.5:
                watched_at = time.monotonic()
                region.supervise(note)

        then(result := replay(trace, Remote.locate(str(region.data)), pace, warmup, watch))
        return result
