"""The system D-Bus, where every service is optional and any call may fail."""

from typing import Any, Self

from jeepney import DBusAddress, DBusErrorResponse, MessageFlag, new_method_call
from jeepney.auth import AuthenticationError
from jeepney.io.blocking import open_dbus_connection
from jeepney.wrappers import unwrap_msg

PROPERTIES = "org.freedesktop.DBus.Properties"
_DAEMON = ("org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus")
_TRANSPORT_ERRORS = (OSError, EOFError, RuntimeError, AuthenticationError)


class BusError(Exception):
    """A failed call. `name` is the D-Bus error name, or None if no reply came."""

    def __init__(self, message: str, name: str | None = None) -> None:
        super().__init__(message)
        self.name = name


class SystemBus:
    def __init__(self, timeout_s: float = 2.0) -> None:
        self._timeout_s = timeout_s
        try:
            self._connection = open_dbus_connection("SYSTEM", auth_timeout=timeout_s)
        except (*_TRANSPORT_ERRORS, DBusErrorResponse) as error:
            raise BusError(f"no system bus: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def fileno(self) -> int:
        return int(self._connection.sock.fileno())

    def own_name(self) -> str:
        return str(self._connection.unique_name)

    def start(self, service: str) -> None:
        """Start a service that runs only on request, such as polkit."""
        if not self.call(*_DAEMON, "NameHasOwner", "s", (service,))[0]:
            self.call(*_DAEMON, "StartServiceByName", "su", (service, 0))

    def call(
        self,
        service: str,
        path: str,
        interface: str,
        method: str,
        signature: str | None = None,
        arguments: tuple[Any, ...] = (),
    ) -> Any:
        message = new_method_call(
            DBusAddress(path, service, interface), method, signature, arguments
        )
        # A query must not start a service that the user has stopped.
        message.header.flags |= MessageFlag.no_auto_start
        try:
            return unwrap_msg(self._connection.send_and_get_reply(message, timeout=self._timeout_s))
        except DBusErrorResponse as error:
            raise BusError(" ".join(map(str, error.data)), error.name) from None
        except _TRANSPORT_ERRORS as error:
            raise BusError(f"{service} does not answer: {error}") from None

    def property(self, service: str, path: str, interface: str, name: str) -> Any:
        return self.call(service, path, PROPERTIES, "Get", "ss", (interface, name))[0][1]

    def properties(self, service: str, path: str, interface: str) -> dict[str, Any]:
        return plain(self.call(service, path, PROPERTIES, "GetAll", "s", (interface,))[0])

    def subscribe(self, rule: str) -> None:
        self.call(*_DAEMON, "AddMatch", "s", (rule,))

    def discard_signals(self) -> None:
        try:
            while True:
                self._connection.receive(timeout=0)
        except TimeoutError:
            return
        except _TRANSPORT_ERRORS as error:
            self.close()
            raise BusError(f"the system bus is gone: {error}") from None


def plain(variants: dict[str, tuple[str, Any]]) -> dict[str, Any]:
    """A dictionary of variants, without their type signatures."""
    return {name: value for name, (_, value) in variants.items()}
