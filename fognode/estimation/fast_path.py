"""Finding a server's fast path: requests that it answers at once, ahead of those that wait.

Cache hits and static files are such requests. They are as quick at a swamped server as at an idle one, so to
learn its size from them is to take it for one with no limit.

Their times form a group of their own, below a *valley*. So do those of short work that shares one queue with
long work, but that grows rare as the server fills, while requests that *overtake* stay as common as ever.
"""

import math

import numpy as np

from protocol.solver.arrays import Flags, Floats

# These are choices. In simulation, half or twice any of the first three, or of FEWEST, does about as well.
STEP = math.log(2) / 4  # between the times at which a valley is looked for, on a log scale
WIDTH = math.log(2)  # of the band of times in which requests are counted
LEAST_DEPTH = 2.0  # standard errors. A false valley costs little, and a late one much
MOST_TIME = 0.7  # of all time at the server, that quick requests may take. Stalls make two groups too
LEAST_SWITCHES = 6  # from one group to the other. A change of speed makes two groups too, and one switch

FEWEST = 16  # requests, from which a share is taken
SURE = 3.0  # standard errors, by which two shares must differ. At 1.5, a cache answers 10 to 30% later


def find_valley(times: Floats, earlier: float | None = None) -> float | None:
    """A time that parts quick requests from slow ones. The `earlier` one is kept for as long as it does."""
    logs = np.sort(np.log(times))
    places = np.arange(logs[0], logs[-1] + STEP, STEP)
    counts = logs.searchsorted(places + WIDTH / 2) - logs.searchsorted(places - WIDTH / 2)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depth = (peaks - counts) / np.sqrt(peaks + counts)
    if earlier is not None and depth[np.abs(places - math.log(earlier)).argmin()] >= LEAST_DEPTH / 2:
        return earlier
    spent = np.exp(logs).cumsum()
    depth *= places <= logs[spent.searchsorted(MOST_TIME * spent[-1])]
    # Of a wide valley, take the place a band above the quick requests.
    deepest = np.flatnonzero(depth == depth.max())
    valley = math.exp(min(places[deepest[0]] + WIDTH, places[deepest[len(deepest) // 2]]))
    switches = np.count_nonzero(np.diff(times < valley))
    return valley if depth.max() >= LEAST_DEPTH and switches >= LEAST_SWITCHES else None


def recent_share(quick: Flags) -> tuple[float, int]:
    """The share of quick requests, and how many of the latest it rests on: all since it last changed."""
    low, high, found = 0.0, 1.0, (0.0, 0)
    for count in (FEWEST << doubling for doubling in range(len(quick).bit_length())):
        latest = quick[-count:]
        share = (int(latest.sum()) + 0.5) / (len(latest) + 1)
        if not low <= share <= high:
            break
        margin = SURE * (math.sqrt(share * (1 - share) / len(latest)) + 1 / len(latest))
        low, high, found = max(low, share - margin), min(high, share + margin), (share, len(latest))
    return found


def overtakes(quick: Flags, found: Floats, long_queue: float) -> bool | None:
    """Whether quick requests pass the queue, or None if that cannot be told yet.

    Each request `found` some others at the server. Behind a `long_queue` of them, none could have been quick.
    """
    order, share = found.argsort(kind="stable"), float(quick.mean())
    # If they wait in it, then above some number of others there are too few of them for chance.
    cuts = np.flatnonzero(np.diff(found[order])) + 1
    missing = quick[order].cumsum()[cuts - 1] - share * cuts
    if (missing > SURE * np.sqrt(share * (1 - share) * cuts * (1 - cuts / len(quick)))).any():
        return False
    return True if (quick & (found > long_queue)).any() else None
