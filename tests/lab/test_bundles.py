"""What a bundle saves on a real link, by the kernel's counters."""

import json
import random

from tests.support.watching import unpacked

READINGS, READING_BYTES = 200, 500


def reading(number):
    luck = random.Random(number)
    values = {f"sensor_{channel}": round(luck.gauss(20, 3), 2) for channel in range(22)}
    return json.dumps({"time": 1_700_000_000 + 60 * number, **values}).ljust(READING_BYTES).encode()


def test_small_readings_cost_at_most_half_their_size_on_cellular(lab, serve, opecd):
    server = serve(tls=True)
    lab.carrier("wlan0", False)
    readings = [(f"{number:03}.json", reading(number)) for number in range(READINGS)]
    for name, data in readings:
        opecd.file(name, data)
    watch = {"path": opecd.folder / "in", "settle": "0s", "bundle": "3s", "deadline": "6s"}
    opecd.configure(watch=[watch]).start()
    opecd.until(lambda: sum(len(unpacked(data)) for _, data in server.stored()) == READINGS)
    opecd.stop()

    assert sorted(member for _, data in server.stored() for member in unpacked(data)) == readings
    assert lab.wire_bytes("wwan0") <= READINGS * READING_BYTES / 2
