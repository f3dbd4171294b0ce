"""Measures the power that a link draws while it sends, with the battery's gauge.

The gauge sees the whole device, so each period of sending is compared with the idle time just
after it. A load that spans both cancels out. A load that starts or stops between them gives an
outlier in either direction, so the highest and the lowest quarter of the differences are dropped.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from opecd.device.memory import Memory

SAMPLE_EVERY_S = 0.5
SAMPLES_MIN, SAMPLES_MAX = 4, 20  # before and after sending stops
GAUGE_LAG_S = 2.0
PERIODS_MIN, PERIODS_MAX = 12, 200
PERIODS_PER_SAVE = 4
TRIMMED_SHARE = 0.25
# An estimate is used once its standard error is this small a part of it.
ERROR_SHARE_MAX = 0.06
LEAST_POWER_W = 0.02


def estimate_w(differences: Sequence[float]) -> float | None:
    """The trimmed mean, or None while it is too uncertain to replace the assumed power."""
    count = len(differences)
    if count < PERIODS_MIN:
        return None
    ordered, cut = sorted(differences), int(count * TRIMMED_SHARE)
    kept = ordered[cut : count - cut]
    clamped = [kept[0]] * cut + kept + [kept[-1]] * cut
    centre = _mean(clamped)
    # Yuen's standard error. It is checked after every period, so inflate it while there are few:
    # otherwise a chance agreement would pass.
    error = math.sqrt(sum((w - centre) ** 2 for w in clamped) / (len(kept) * (len(kept) - 1)))
    error *= 1 + PERIODS_MIN / len(kept)
    mean = _mean(kept)
    return mean if mean >= LEAST_POWER_W and error <= ERROR_SHARE_MAX * mean else None


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)


class DrawLearner:
    """Estimates each radio's power from the times and readings that its caller passes in."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._radio: str | None = None
        self._tail_s = 0.0
        self._is_sending = False
        self._settled_s = 0.0
        self._busy: deque[float] = deque(maxlen=SAMPLES_MAX)
        self._quiet: list[float] = []
        self._unsaved: dict[str, list[float]] = {}
        self._estimates: dict[str, float | None] = {}

    @property
    def wants_samples(self) -> bool:
        return self._radio is not None

    def power_w(self, radio: str) -> float | None:
        if radio not in self._estimates:
            self._estimates[radio] = estimate_w(self._differences(radio))
        return self._estimates[radio]

    def begin(self, radio: str, tail_s: float, now_s: float) -> None:
        if self._is_sending and radio == self._radio:
            return
        if radio != self._radio or len(self._quiet) >= SAMPLES_MIN:
            self._conclude()
        self._radio, self._tail_s, self._is_sending = radio, tail_s, True
        self._settled_s = now_s + GAUGE_LAG_S
        self._quiet.clear()

    def end(self, now_s: float) -> None:
        if self._is_sending:
            self._is_sending = False
            self._settled_s = now_s + self._tail_s + GAUGE_LAG_S
            if len(self._busy) < SAMPLES_MIN:
                self._conclude()

    def sample(self, now_s: float, draw_w: float | None) -> None:
        """Add a reading. None, as while charging, discards the current measurement."""
        if draw_w is None:
            self._quiet.clear()
            self._conclude()
        elif self._radio is not None and now_s >= self._settled_s:
            (self._busy if self._is_sending else self._quiet).append(draw_w)
            if len(self._quiet) >= SAMPLES_MAX:
                self._conclude()

    def save(self) -> None:
        for radio in list(self._unsaved):
            self._memory.put("draw", radio, self._differences(radio))
            del self._unsaved[radio]
        self._memory.save()

    def _differences(self, radio: str) -> list[float]:
        saved: list[float] = self._memory.get("draw", radio) or []
        return (saved + self._unsaved.get(radio, []))[-PERIODS_MAX:]

    def _conclude(self) -> None:
        if self._radio and min(len(self._busy), len(self._quiet)) >= SAMPLES_MIN:
            unsaved = self._unsaved.setdefault(self._radio, [])
            unsaved.append(round(_mean(self._busy) - _mean(self._quiet), 3))
            self._estimates[self._radio] = estimate_w(
                self._differences(self._radio)
            ) or self.power_w(self._radio)
            if len(unsaved) >= PERIODS_PER_SAVE:
                self.save()
        self._radio, self._is_sending = None, False
        self._busy.clear()
        self._quiet.clear()


class DrawMeter:
    """Passes the gauge's readings to a learner, on a thread that runs only around sending."""

    def __init__(self, memory: Memory, read_draw_w: Callable[[], float | None]) -> None:
        self._learner = DrawLearner(memory)
        self._read_draw_w = read_draw_w
        self._lock = threading.Lock()
        self._is_sampling = False

    def power_w(self, radio: str) -> float | None:
        with self._lock:
            return self._learner.power_w(radio)

    def begin(self, radio: str, tail_s: float) -> None:
        with self._lock:
            self._learner.begin(radio, tail_s, time.monotonic())
            if not self._is_sampling:
                self._is_sampling = True
                threading.Thread(target=self._sample, name="gauge", daemon=True).start()

    def end(self) -> None:
        with self._lock:
            self._learner.end(time.monotonic())

    def close(self) -> None:
        with self._lock:
            self._learner.save()

    def _sample(self) -> None:
        while True:
            draw_w = self._read_draw_w()
            with self._lock:
                self._learner.sample(time.monotonic(), draw_w)
                if not self._learner.wants_samples:
                    self._is_sampling = False
                    return
            time.sleep(SAMPLE_EVERY_S)
