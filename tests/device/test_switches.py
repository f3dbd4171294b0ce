"""What the real ModemManager does only now and then. tests/lab has it switch a modem."""

from unittest.mock import Mock

from opecd.device.bus import BusError
from opecd.device.radios import switches


def test_a_modem_that_is_still_hanging_up_is_asked_again_to_power_down(monkeypatch):
    monkeypatch.setattr(switches, "list_modems", lambda bus: {"/modem": {"State": 9}})
    bus = Mock()
    bus.call.side_effect = [BusError("Bearer already being disconnected", "InProgress"), (), ()]
    switches._power_down(bus, "/modem")

    methods = [call.args[3] for call in bus.call.call_args_list]
    assert methods == ["Enable", "Enable", "SetPowerState"]
