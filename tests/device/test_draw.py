"""Learning a link's power from a simulated gauge."""

import random
from types import SimpleNamespace

import pytest

from opecd.device.memory import Memory
from opecd.device.power import draw
from opecd.device.power.draw import SAMPLE_EVERY_S, DrawLearner, DrawMeter
from tests.support.basics import eventually

IDLE_W, CAMERA_W, TAIL_W, TAIL_S = 0.8, 2.0, 1.0, 11.6
NOISE = 0.2


class Device:
    """A camera that records half of the time, for a minute or so, beside the radio."""

    def __init__(self, folder, seed, link_w):
        self.memory = Memory(folder)
        self.learner = DrawLearner(self.memory)
        self._random, self._link_w = random.Random(seed), link_w
        self._now_s, self._recording = 0.0, False

    def send(self, charging=False):
        self.learner.begin("modem", TAIL_S, self._now_s)
        self._run(self._random.uniform(3, 40), self._link_w, charging)
        self.learner.end(self._now_s)
        self._run(TAIL_S, TAIL_W, charging)
        self._run(self._random.uniform(0, 60), 0.0, charging)

    def _run(self, duration_s, radio_w, charging):
        for _ in range(round(duration_s / SAMPLE_EVERY_S)):
            self._now_s += SAMPLE_EVERY_S
            self._recording ^= self._random.random() < SAMPLE_EVERY_S / 60
            true_w = IDLE_W + radio_w + CAMERA_W * self._recording
            if self.learner.wants_samples:
                reading_w = true_w * self._random.gauss(1, NOISE)
                self.learner.sample(self._now_s, None if charging else reading_w)


@pytest.mark.parametrize(("link_w", "spells"), [(2.5, 80), (1.0, 200)])
@pytest.mark.parametrize("seed", range(5))
def test_every_figure_given_is_within_15_percent(tmp_path, seed, link_w, spells):
    device = Device(tmp_path, seed, link_w)
    for spell in range(spells):
        device.send(charging=spell % 7 == 0)
        assert (device.learner.power_w("modem") or link_w) == pytest.approx(link_w, rel=0.15)

    assert device.learner.power_w("modem") == pytest.approx(link_w, rel=0.15)


@pytest.mark.parametrize(("link_w", "charging"), [(3.0, True), (0.0, False)])
def test_no_figure_comes_of_a_gauge_that_does_not_see_the_link(tmp_path, link_w, charging):
    device = Device(tmp_path, 0, link_w)
    for _ in range(100):
        device.send(charging)

    assert device.learner.power_w("modem") is None


def test_the_figure_outlasts_a_restart_and_the_gauge_rests_between_spells(tmp_path):
    device = Device(tmp_path, 0, 3.0)
    device.memory.allow_saving()
    for _ in range(60):
        device.send()
    device.learner.sample(1e9, None)
    device.learner.save()

    assert not device.learner.wants_samples
    assert DrawLearner(Memory(tmp_path)).power_w("modem") == pytest.approx(3.0, rel=0.15)


def test_the_gauge_is_read_on_a_thread_while_sending_and_just_after(tmp_path, monkeypatch):
    monkeypatch.setattr(draw, "SAMPLE_EVERY_S", 0.001)
    monkeypatch.setattr(draw, "GAUGE_LAG_S", 0.0)
    readings = []
    gauge = SimpleNamespace(draw_w=0.0)
    meter = DrawMeter(Memory(tmp_path), lambda: readings.append(gauge.draw_w) or gauge.draw_w)

    def one_spell():
        for gauge.draw_w, change in ((3.0, lambda: meter.begin("wlan0", 0.0)), (1.0, meter.end)):
            wanted = len(readings) + draw.SAMPLES_MAX - 2
            change()
            eventually(lambda: len(readings) >= wanted, every_s=0.002)  # noqa: B023
        return meter.power_w("wlan0")

    assert eventually(one_spell, every_s=0) == pytest.approx(2.0, rel=0.15)
