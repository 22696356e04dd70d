"""Slow uploads that are too large for the proxy's buffer, so that it cannot see their last byte arrive.

The proxy guesses how long each will take from how its start came. That is too rough to learn from while
there are other requests. But a site may get nothing else, and then a rough figure is better than none.
"""

# These are choices, not measurements: the simulator has no uploads.
MEMORY = 50  # requests
MOSTLY = 0.8
LEAST_WORK = 0.02  # of a request's whole time, however long its upload was expected to take


class SlowUploads:
    def __init__(self) -> None:
        self._share = 0.0  # of all requests
        self._work = self._whole = 0.0

    @property
    def uploaded_share(self) -> float:
        """Of the slow uploads that are open at any time, the share that have all arrived."""
        return round(self._work / self._whole, 2) if self._share > MOSTLY else 0.0

    def work_in(self, seconds: float, upload_seconds: float) -> float | None:
        """The time that a request kept its server busy, or None if it is better not to say."""
        self._share += (bool(upload_seconds) - self._share) / MEMORY
        if not upload_seconds:
            return seconds
        work, kept = max(seconds - upload_seconds, LEAST_WORK * seconds), 1 - 1 / MEMORY
        self._work, self._whole = kept * self._work + work, kept * self._whole + max(seconds, 1e-9)
        return work if self._share > MOSTLY else None
