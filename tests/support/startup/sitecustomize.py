"""Keeps each Python that a test starts from asking the DHCP server of this machine's real WiFi.

Python runs this file as it starts, if its folder is in PYTHONPATH. A lab has a network namespace of
its own, in which the question is allowed.
"""

import os
import sys

DHCP_SERVER_PORT = 67


def refuse_dhcp_on_the_real_network(event, arguments):
    if event != "socket.sendto" or arguments[1][1:2] != (DHCP_SERVER_PORT,):
        return
    if os.readlink("/proc/self/ns/net") == os.environ.get("TESTS_REAL_NETWORK"):
        raise PermissionError("a test may not ask a real DHCP server")


sys.addaudithook(refuse_dhcp_on_the_real_network)
