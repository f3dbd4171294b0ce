"""How a transfer can end badly. Transports only sort errors; the scheduler acts on them."""


class TransferError(Exception):
    """The message is for the user. It never holds a secret."""

    is_local = False  # it concerns one file on this device, and says nothing of its destination


class Interrupted(TransferError):
    """We stopped it ourselves. Nobody is to blame."""

    def __init__(self) -> None:
        super().__init__("interrupted")


class PathFailure(TransferError):
    """The destination was not reached over this link. Another link may do better."""


class Unreachable(PathFailure):
    """Nothing answered at all."""


class Captive(PathFailure):
    """Something other than the destination answered, such as a login page."""


class Untrusted(PathFailure):
    """Whatever answered could not prove that it is the destination."""


class NoTls(Untrusted):
    """Whatever answered does not speak TLS."""


class UnusableSetting(PathFailure):
    """A file that the destination's settings name cannot be used, so nothing was tried."""


class Rerouted(PathFailure):
    """The destination's address turned out to be inside a tunnel, or outside the one in use."""

    def __init__(self, host: str, addresses: list[tuple[int, str]], is_inside: bool) -> None:
        side = "through" if is_inside else "beside"
        super().__init__(f"{host or 'its host'} is routed {side} a tunnel, and goes that way now")
        self.host, self.addresses = host, addresses


class OtherNetwork(PathFailure):
    """The destination is tied to another network, so it was not contacted."""


class TemporaryFailure(TransferError):
    """The destination was reached, and the same request may work later."""

    def __init__(self, message: str, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class Stalled(TemporaryFailure):
    """The connection stands, but nothing has moved for the destination's timeout."""


class AccountFull(TemporaryFailure):
    """The destination has no room, which is true for every other file too."""


class CapReached(TransferError):
    """One more write could pass the data cap."""

    def __init__(self) -> None:
        super().__init__("stopped at the data cap (cellular.cap)")


class PermanentFailure(TransferError):
    """This file is refused, and repeating the request will not help."""


class AccessRefused(PermanentFailure):
    """The credentials are missing or wrong, which is true for every other file too."""


class WrongSetting(AccessRefused):
    """The server has said which setting is wrong, and the message names it."""


class SourceMissing(TransferError):
    """A watched file is not there, as when its card is out."""

    is_local = True


class SourceUnreadable(TransferError):
    """The local file cannot be read just now."""

    is_local = True


class SourceChanged(TransferError):
    """The local file is no longer the one that was queued."""

    is_local = True
