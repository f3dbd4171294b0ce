import subprocess
import sys

SCRIPT = """
import sys
from opecd.device.links.kernel import read_interfaces
ours = {i.name: i.index for i in read_interfaces()}
assert "asyncio" not in sys.modules

from pyroute2 import IPRoute
with IPRoute() as whole:
    assert ours["lo"] == whole.link_lookup(ifname="lo")[0]
"""


def test_only_a_part_of_pyroute2_is_loaded_yet_a_program_that_embeds_us_gets_it_all():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
