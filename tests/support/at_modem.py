"""A modem that answers AT commands on a pseudo-terminal, well enough for ModemManager."""

import os
import re
import select
import threading
import tty

HOME, SEARCHING, UNKNOWN, ROAMING = 1, 2, 4, 5
FULL_POWER = 1

_CONSTANTS = {
    "+CGMI": "Fibocom",
    "+CGMM": "Lab modem",
    "+CGMR": "0.1",
    "+CGSN": "490154203237518",
    "+CIMI": "001010000000001",
    "+GCAP": "+GCAP: +CGSM",
    "+CPIN?": "+CPIN: READY",
    "+CSQ": "+CSQ: 19,99",
    "+CGATT?": "+CGATT: 1",
    "+WS46=?": "+WS46: (22)",
    "+CSCS?": '+CSCS: "IRA"',
    "+CSCS=?": '+CSCS: ("IRA")',
    "+CGDCONT=?": '+CGDCONT: (1-4),"IP",,,(0),(0)',
    "+GTRNDIS=?": "+GTRNDIS: (0,1),(1-4)",
    "+COPS=3,0;+COPS?": '+COPS: 0,0,"Lab"',
    "+COPS=3,2;+COPS?": '+COPS: 0,2,"00101",2',
}
_UNSUPPORTED = re.compile(r".*\?|\+(CRSM|CSIM|CLCK|CGCONTRDP).*")


class AtModem:
    def __init__(self, registration=HOME):
        self.power = FULL_POWER
        self.calls = 0  # data calls made so far
        self._registration = registration
        self._contexts, self._active = {}, None
        self._port, self._other_end = os.openpty()
        tty.setraw(self._other_end)
        self.path = os.ttyname(self._other_end)
        self._closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @property
    def in_call(self):
        return self._active is not None

    def register(self, state):
        self._registration = state
        self._announce()

    def close(self):
        self._closing = True
        self._thread.join()
        os.close(self._port)
        os.close(self._other_end)

    def _serve(self):
        unread = b""
        while not self._closing:
            if select.select([self._port], [], [], 0.2)[0]:
                *lines, unread = (unread + os.read(self._port, 1024)).split(b"\r")
                for line in lines:
                    if command := re.fullmatch(r"\s*AT(.*)", line.decode("latin-1")):
                        self._say(*self._reply(command[1]))

    def _say(self, *lines):
        os.write(self._port, "".join(f"\r\n{line}\r\n" for line in lines).encode())

    def _location(self):
        return f'{self._registration if self.power == FULL_POWER else 0},"00A1","0000B2C3"'

    def _announce(self):
        self._say(f"+CREG: {self._location()}", f"+CGREG: {self._location()}")

    def _reply(self, command):
        if command in _CONSTANTS:
            return _CONSTANTS[command], "OK"
        if (lines := self._query(command)) is not None:
            return *lines, "OK"
        if _UNSUPPORTED.fullmatch(command):
            return ("ERROR",)
        name, _, arguments = command.partition("=")
        first, _, rest = arguments.partition(",")
        if name == "+CFUN":
            self.power, self._active = int(first), None
        elif name == "+CGDCONT":
            self._contexts[first] = rest
        elif name == "+GTRNDIS":
            self._active = rest if first == "1" else None
            self.calls += self.in_call
        return ("OK",)

    def _query(self, command):
        contexts = self._contexts
        return {
            "+CFUN?": [f"+CFUN: {self.power}"],
            "+CREG?": [f"+CREG: 2,{self._location()}"],
            "+CGREG?": [f"+CGREG: 2,{self._location()}"],
            "+CGDCONT?": [f'+CGDCONT: {n},{rest},"",0,0' for n, rest in contexts.items()],
            "+CGACT?": [f"+CGACT: {n},{int(n == self._active)}" for n in contexts],
            "+GTRNDIS?": [f"+GTRNDIS: 1,{self._active}" if self.in_call else "+GTRNDIS: 0"],
        }.get(command)
