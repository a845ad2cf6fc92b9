"""What `auto` remembers of the objects that it holds or has lately seen, one row of arrays each."""

import numpy as np

from fogcache.policy._hazard import BINS, EDGES, SAMPLES, Floats, HazardModel, Indexes

_HALF_LIVES = 16.0 * 8.0 ** np.arange(6)  # in requests
_FEATURES = len(_HALF_LIVES) + 8
_LOG_EDGES, _BIN_NUMBERS = np.log1p(EDGES[:-1]), np.arange(float(BINS))
_MIN_ROWS, _ROWS_PER_OBJECT, _MAX_SPARE_ROWS = 2**16, 12, 2**20
# The samples should reach back over several lifetimes of a cached object.
_SAMPLED_REQUESTS_PER_OBJECT = 24
_ARRAYS = (
    "held",
    "weights",
    "_first",
    "_last",
    "_counts",
    "_gaps",
    "_serials",
    "_features",
    "_worth",
)


class History:
    """Time counts requests. Rows are bounded: those of objects long gone are used again."""

    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        self.keys: list[str] = []
        self.now = 0
        size = 1024
        self.held = np.zeros(size, dtype=bool)
        self.weights = np.ones(size)
        self._first, self._last = np.zeros(size), np.zeros(size)
        self._counts = np.zeros((size, len(_HALF_LIVES)), dtype=np.float32)
        self._gaps = np.zeros((size, 2), dtype=np.float32)  # the latest, and a running mean
        self._serials = np.zeros(size, dtype=np.intp)
        self._features = np.zeros((size, _FEATURES), dtype=np.float32)
        self._worth = np.zeros((size, BINS + 1), dtype=np.float32)
        self._free: list[int] = []
        self.model = HazardModel(_FEATURES)
        self._generator = np.random.default_rng(1)
        self._training_due = 0

    def add(self, key: str) -> int:
        if self._free:
            self.keys[row := self._free.pop()] = key
        else:
            row = len(self.keys)
            self.keys.append(key)
            if row == len(self.held):
                for name in _ARRAYS:
                    array = getattr(self, name)
                    setattr(self, name, np.concatenate([array, np.zeros_like(array[: row // 2])]))
        self.rows[key] = row
        return row

    def record(self, batch: list[int], advice: dict[int, float], held: int) -> None:
        """Take in a run of requests, as if all ended together, and score their objects afresh."""
        rows, firsts, counts = np.unique(batch, return_index=True, return_counts=True)
        times = self.now + firsts + 1.0
        self.now += len(batch)
        last = self._last[rows]
        new = last == 0
        self.model.close(np.where(new, -1, self._serials[rows]), times, followed=True)
        first = self._first[rows] = np.where(new, times, self._first[rows])
        faded = self._counts[rows] * np.exp2((last - self.now)[:, None] / _HALF_LIVES)
        self._counts[rows] = faded = faded + counts[:, None]
        self._last[rows] = self.now

        # Each feature is scaled to lie mostly within ±1.
        features = np.empty((len(rows), _FEATURES), dtype=np.float32)
        features[:, 8:] = np.log(faded) / 1.5
        gap = np.where(new, 0, np.log1p(times - last) / 4 - 1.5)
        earlier, mean = self._gaps[rows].T
        features[:, 0], features[:, 1] = gap, np.where(mean == 0, gap, 0.7 * mean + 0.3 * gap)
        self._gaps[rows] = features[:, :2]
        features[:, 2], features[:, 3], features[:, 4] = earlier, new, 1
        features[:, 5] = np.log1p(self.now - first) / 5 - 1
        features[:, 6] = np.log(self.weights[rows]) / 10
        features[:, 7] = [advice.get(row, 0.0) for row in rows.tolist()] if advice else 0
        self._features[rows] = features

        share = SAMPLES / (_SAMPLED_REQUESTS_PER_OBJECT * held + 1)
        if share >= 1:
            self._serials[rows] = self.model.watch(features, self.now)
        else:
            chosen = self._generator.random(len(rows)) < share
            self._serials[rows] = -1
            self._serials[rows[chosen]] = self.model.watch(features[chosen], self.now)
        self._train(held)
        self._score(rows, features)
        self._forget_oldest(held)

    def worth(self, rows: Indexes) -> Floats:
        """The log of the hits expected per request of time held, from now on."""
        place = np.interp(np.log1p(self.now - self._last[rows]), _LOG_EDGES, _BIN_NUMBERS)
        below = place.astype(np.intp)
        cells = rows * (BINS + 1) + below
        low = self._worth.take(cells)
        worth: Floats = low + (self._worth.take(cells + 1) - low) * (place - below)
        return worth

    def sample_held(self, most: int) -> Indexes:
        rows = np.flatnonzero(self.held)
        step = -(-len(rows) // most)
        return rows if step <= 1 else rows[self._generator.integers(step) :: step]

    def _train(self, held: int) -> None:
        """Often at first, then every 128 requests, or less often for a large cache."""
        while self.now >= self._training_due:
            self.model.train(self.now)
            self._training_due += min(16 + self.model.steps // 8, max(128, min(held // 16, 1024)))
            if self.model.steps % 4 == 0:  # so that no object keeps an early model's verdict
                rows = self.sample_held(min(max(128, held // 4), 1024))
                self._score(rows, self._features[rows])

    def _score(self, rows: Indexes, features: Floats) -> None:
        worth = self.model.worth(features)
        self._worth[rows, :-1], self._worth[rows, -1] = worth, worth[:, -1]

    def _forget_oldest(self, held: int) -> None:
        limit = min(max(_MIN_ROWS, _ROWS_PER_OBJECT * held), held + _MAX_SPARE_ROWS)
        if len(self.rows) <= limit:
            return
        gone = np.flatnonzero(~self.held & (self._last > 0) & (self._last < self.now))
        rows = gone[np.argsort(self._last[gone], kind="stable")[: len(gone) // 8]]
        self.model.close(self._serials[rows], np.full(len(rows), self.now), followed=False)
        self._last[rows] = self._counts[rows] = self._gaps[rows] = 0
        self._free += rows.tolist()
        for row in rows.tolist():
            del self.rows[self.keys[row]]
            self.keys[row] = ""
