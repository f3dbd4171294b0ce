"""Estimates one network's rate from what was sent over it."""

import math
from dataclasses import dataclass

# A moving device leaves a good or bad spot within about this long.
RECENT_FADE_S = 150.0
# The mean covers about this much sending time.
MEAN_SPAN_S = 1800.0
# Evidence loses weight even when unused, so one bad day cannot condemn a network.
MEAN_FADE_S = 86400.0
# Less sending than this measures the round trip more than the rate.
FULL_SAMPLE_S = 2.0


@dataclass(slots=True)
class RateEstimate:
    mean: float = 0.0
    evidence_s: float = 0.0
    recent: float = 0.0
    sampled_at_s: float = 0.0
    signal: float | None = None

    def learn(
        self, now_s: float, acked_bytes: float, active_s: float, signal: float | None
    ) -> None:
        rate = acked_bytes / active_s
        before = self.expected(now_s - active_s, signal) if self.evidence_s else rate
        self.recent = before + (rate - before) * min(active_s / FULL_SAMPLE_S, 1.0)
        kept_s = self.evidence_s * self._freshness(now_s, MEAN_FADE_S)
        self.mean = (self.mean * kept_s + acked_bytes) / (kept_s + active_s)
        self.evidence_s = min(kept_s + active_s, MEAN_SPAN_S)
        self.sampled_at_s = now_s
        self.signal = signal

    def expected(self, now_s: float, signal: float | None) -> float:
        """The last sample, fading to the mean, and nudged by how the signal has changed since."""
        rate = self.mean + (self.recent - self.mean) * self._freshness(now_s, RECENT_FADE_S)
        if signal is not None and self.signal is not None:
            rate *= 2 ** (signal - self.signal)
        return rate

    def highest(self, now_s: float, signal: float | None) -> float:
        """The most that `expected` will say from now on, with no more sending."""
        return max(self.expected(now_s, signal), self.expected(math.inf, signal))

    def is_measured(self, now_s: float) -> bool:
        """Whether there are enough recent samples to call the link slow."""
        return self.evidence_s >= FULL_SAMPLE_S and now_s - self.sampled_at_s < MEAN_FADE_S

    def _freshness(self, now_s: float, fade_s: float) -> float:
        return math.exp(-max(now_s - self.sampled_at_s, 0.0) / fade_s)
