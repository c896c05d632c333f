"""Anderson's method: go on from the mix of the last few sweeps whose changes cancel best."""

import math

import numpy as np

from aoi_gym.model.spaces import Doubles
from aoi_gym.support.compiling import compiled

HISTORY = 5


class Mixer:
    """Mixing can go astray where the best actions change. Plain steps then follow for a while,
    damped, since a periodic schedule makes full ones oscillate. If it went far astray, they start
    from the best sweep that is still kept.

    `cycle` is about how many slots a sweep looks ahead, and `longest` is at least as many. Too low
    a guess makes the gain overshoot, so it is raised when that happens.
    """

    def __init__(self, size: int, cycle: float, longest: float) -> None:
        self._changes, self._results = np.empty((2, HISTORY, size))
        self._gains = np.empty(HISTORY)
        self._products = np.empty((HISTORY, HISTORY))
        self._errors = np.full(HISTORY, math.inf)
        self._cycle = cycle
        self._longest = longest
        self._count = 0
        self._last_shift = 0.0
        self._least = math.inf
        self._stalled = 0
        self._plain_steps = 0
        self._setbacks = 0

    @property
    def is_offbeat(self) -> bool:
        """True before every second plain step."""
        return self._plain_steps % 2 == 1

    def step(self, anchors: Doubles, gain: float, swept: Doubles, error: float) -> float:
        """Move `anchors`, from which a sweep at this `gain` gave `swept`. Returns the new gain."""
        shift = float(swept[0])  # what one cycle costs beyond the trial gain
        overshoots = shift * self._last_shift < -0.5 * self._last_shift**2
        self._last_shift = 0.0
        if self._is_astray(error):
            best = int(self._errors.argmin())
            is_far = error > 10 * self._errors[best]
            self._errors.fill(math.inf)
            if is_far:
                anchors[:] = self._results[best]
                return float(self._gains[best])
            if overshoots and self._cycle < self._longest:
                self._cycle *= 2
            self._last_shift = shift
            anchors += 0.6 * (swept - shift - anchors)
            return gain + 0.6 * shift / self._cycle
        at = self._count % HISTORY
        self._count = self._count + 1
        kept = min(self._count, HISTORY)
        self._gains[at] = gain + shift / self._cycle
        self._errors[at] = error
        products = _record(anchors, swept, at, self._changes[:kept], self._results)
        self._products[at, :kept] = self._products[:kept, at] = products
        sizes = np.sqrt(self._products.diagonal()[:kept]) + 1e-150
        cosines = self._products[:kept, :kept] / sizes / sizes[:, None] + 1e-10 * np.eye(kept)
        shares = np.linalg.solve(cosines, sizes.min() / sizes) * (sizes.min() / sizes)
        shares /= shares.sum()
        _mix(shares, self._results, anchors)
        return float(shares @ self._gains[:kept])

    def _is_astray(self, error: float) -> bool:
        self._stalled = 0 if error < 0.9 * self._least else self._stalled + 1
        self._least = min(self._least, error)
        if (self._stalled > HISTORY or error > 1e3 * self._least) and not self._plain_steps:
            self._setbacks += 1
            self._plain_steps = 2**self._setbacks
            self._count = 0
            self._cycle *= 1.3 if self._cycle < self._longest else 1
        if not self._plain_steps:
            return False
        self._plain_steps = self._plain_steps - 1
        self._stalled = 0
        self._least = error
        return True


def _record(
    anchors: Doubles, swept: Doubles, at: int, changes: Doubles, results: Doubles
) -> Doubles:
    """Returns the products of this change with each one kept."""
    shift = swept[0]
    change = changes[at]
    products = np.empty(len(changes))
    for i in range(len(swept)):
        change[i], results[at, i] = swept[i] - anchors[i], swept[i] - shift
    for row in range(len(changes)):
        total = 0.0
        for i in range(len(change)):
            total += changes[row, i] * change[i]
        products[row] = total
    return products


_record = compiled(_record, fastmath={"reassoc"})  # so that the sums take vector instructions


@compiled
def _mix(shares: Doubles, results: Doubles, mixed: Doubles) -> None:
    mixed[:] = 0
    for row, share in enumerate(shares):
        for i in range(len(mixed)):
            mixed[i] += share * results[row, i]
