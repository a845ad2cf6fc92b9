"""Child processes that are restarted when they die and never outlive their parent."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

STOP_PATIENCE = 15.0

_PR_SET_PDEATHSIG = 1
_MAX_LOG = 16 * 2**20
_LONGEST_PAUSE = 10.0


class Child:
    """It has a session of its own, so Ctrl-C reaches only the parent, which stops all in order."""

    def __init__(
        self, name: str, command: Sequence[str], variables: Mapping[str, str], log: Path
    ) -> None:
        self.name = name
        self.log = log
        self._command = command
        self._variables = variables
        self._process: subprocess.Popen[bytes] | None = None
        self._started_at = 0.0
        self._pause = 0.0

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def dead(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    def start(self) -> None:
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(
                self._command,
                env={**os.environ, **self._variables},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                # Covers a parent that is killed outright, and cannot stop anything itself.
                preexec_fn=prctl and (lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)),
            )
        self._started_at = time.monotonic()

    def revive(self) -> bool:
        """Restart it if it is dead. One that keeps dying is tried less and less often."""
        if self.log.exists() and self.log.stat().st_size > _MAX_LOG:
            self.log.with_suffix(".log.1").write_bytes(self.log.read_bytes())
            os.truncate(self.log, 0)
        age = time.monotonic() - self._started_at
        if not self.dead or age < self._pause:
            return False
        short_lived = age < self._pause + _LONGEST_PAUSE
        self._pause = min(2 * self._pause + 0.5, _LONGEST_PAUSE) if short_lived else 0.0
        self.start()
        return True

    def last_words(self) -> str:
        lines = self.log.read_bytes()[-4096:].decode(errors="replace").strip().splitlines()
        return lines[-1].removeprefix("fogcache: ") if lines else "it logged nothing"


def stop(children: Iterable[Child], patience: float = STOP_PATIENCE) -> None:
    processes = [child._process for child in children if child._process]
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + patience
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
