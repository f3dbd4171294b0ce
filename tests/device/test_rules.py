import pytest

from opecd.config.load import load_config
from opecd.errors import InputError

COMMANDS = {"up": ["pon"], "down": ["poff"]}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"on_demand": True, "up": ["pon"]}, 'up: needs the "down" command'),
        ({"on_demand": True, "down": ["poff"]}, 'down: needs the "up" command'),
        (COMMANDS, "only for a link with on_demand = true"),
        ({"on_demand": True, "up": "pon", "down": ["poff"]}, "a program and its arguments"),
        ({"on_demand": True, "kind": "ignore"}, "never raised"),
        ({"on_demand": True, "ssid": "Home"}, "a radio that is off has no SSID"),
        ({"plan": "cellular", "metered": False}, "is on no plan"),
        ({"plan": "celular"}, 'did you mean "cellular"'),
    ],
)
def test_a_rule_that_contradicts_itself_is_refused(opecd, rule, message):
    opecd.configure({"url": "webdav+http://127.0.0.1/"}, link=[{"match": "ppp0", **rule}])

    with pytest.raises(InputError, match=message):
        load_config(opecd.config)
