"""The checks of `opecd doctor` and `init` that contact a destination."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import TypeVar

from opecd.config.model import Config, Destination
from opecd.device.links.hosts import Addresses
from opecd.device.linux import LinuxDevice
from opecd.errors import MissingExtra
from opecd.model.failures import (
    AccessRefused,
    AccountFull,
    CapReached,
    Captive,
    NoTls,
    OtherNetwork,
    PathFailure,
    Rerouted,
    TemporaryFailure,
    TransferError,
    Unreachable,
    Untrusted,
    UnusableSetting,
    WrongSetting,
)
from opecd.model.jobs import Notes
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.net.certificates import offered_fingerprint
from opecd.net.credentials import with_stray_spaces
from opecd.net.line import Line
from opecd.net.meter import Meter
from opecd.setup.checks import ERROR, OK, SKIPPED, WARNING, Finding
from opecd.setup.visits import Visits
from opecd.transports.base import Examination, Transport
from opecd.transports.catalogue import open_transport
from opecd.units import format_size

T = TypeVar("T")

# Each check over a metered link is charged this much against the cap, and may use no more.
CHECK_BYTES = 64_000
TRIES_MAX = 3
# The first matching class of failure gives the fix. {} stands for the destination's section.
_FIXES = (
    (WrongSetting, "correct that setting in {}"),
    (AccessRefused, "correct the credentials in {}"),
    (AccountFull, "make room there, or raise the account's quota"),
    (Captive, "log in to the network, or correct the URL"),
    (Untrusted, "if the server is yours, trust it in {}: with server_cert, or host_key for SFTP"),
    (UnusableSetting, "correct that setting in {}"),
    (Unreachable, "check that the server is up, and that this link reaches it"),
    (PathFailure, "start the server, or correct the host and port in {}"),
    (TransferError, "check the URL and the credentials in {}, their rights, and the server's log"),
)


def check_destinations(
    config: Config,
    links: Sequence[Link],
    pay: Callable[[Link], bool] | None,
    placed: Mapping[str, Addresses] = {},
) -> Iterator[Finding]:
    """Try each destination over each link that reaches it.

    A metered link is tried only if `pay` is given and succeeds in charging CHECK_BYTES.
    """
    visits = Visits(config, placed)
    for destination in config.destinations.values():
        routes = routes_to(destination, links)
        if not routes:
            yield _not_tried(destination, links)
        for link in routes:
            subject = f"{destination.name} over {link.name}"
            if link.metered and pay is None:
                message = "not tried, as it would cost data (opecd doctor --cellular)"
                yield Finding(SKIPPED, subject, message)
            elif link.metered and pay and not pay(link):
                message = "not tried: cellular is busy, or the cap or the energy is spent"
                yield Finding(WARNING, subject, message)
            else:
                try:
                    yield from _examine(visits, destination, link, subject)
                except Rerouted as found:  # its address calls for other links
                    if found.host in placed:
                        yield Finding(ERROR, subject, str(found), 'set vpn to "use" or "bypass"')
                        break
                    with closing(LinuxDevice(config, visits.placed)) as device:
                        only = replace(config, destinations={destination.name: destination})
                        moved = device.observe().links
                        yield from check_destinations(only, moved, pay, visits.placed)
                    break


def routes_to(destination: Destination, links: Sequence[Link]) -> list[Link]:
    """The links over which a destination may be tried, unmetered ones first."""
    usable = (link for link in links if link.held is None and link.reaches(destination.name))
    return sorted((k for k in usable if k.is_among(destination.networks)), key=lambda k: k.metered)


def ask(
    visits: Visits,
    destination: Destination,
    link: Link,
    question: Callable[[Transport], T],
    logs_in: bool = True,
) -> T:
    """Open a transport over `link` and call `question` with it.

    On a metered link, the caller must already have paid CHECK_BYTES. A failed attempt is repeated
    only if the transport learned something from it, such as to use smaller packets.
    """
    meter = Meter(CHECK_BYTES) if link.metered else Meter()
    of_network: Notes = {}
    of_server: Notes = {}

    def try_once() -> T:
        with (
            visits.line(destination, link, meter, of_network, logs_in) as line,
            closing(open_transport(destination, line, of_server)) as transport,
        ):
            try:
                return question(transport)
            except AccessRefused as refusal:
                raise with_stray_spaces(refusal, destination) from None

    for _ in range(TRIES_MAX - 1):
        known = dict(of_network), dict(of_server)
        try:
            return try_once()
        except Rerouted:
            raise
        except (PathFailure, TemporaryFailure):
            if known == (of_network, of_server):
                raise
    return try_once()


def _not_tried(destination: Destination, links: Sequence[Link]) -> Finding:
    allowed = [link for link in links if link.is_among(destination.networks)]
    if off := next((link for link in allowed if link.held is Reason.STANDBY), None):
        return Finding(SKIPPED, destination.name, f"not tried: {off.name} is off until needed")
    if destination.networks and all(link.held for link in allowed):
        networks = ", ".join(destination.networks)
        return Finding(SKIPPED, destination.name, f"not tried: not on its networks ({networks})")
    if any(destination.name in link.tunnelled for link in links):
        return Finding(WARNING, destination.name, "not tried: its tunnel is down (network.vpn)")
    return Finding(WARNING, destination.name, "not tried: no usable link has a route to it")


def _examine(
    visits: Visits, destination: Destination, link: Link, subject: str
) -> Iterator[Finding]:
    try:
        found = ask(visits, destination, link, lambda transport: transport.examine())
    except MissingExtra as error:
        yield Finding(ERROR, subject, str(error))
    except Rerouted:
        raise
    except OtherNetwork as error:
        yield Finding(SKIPPED, subject, f"not tried: {error}")
    except CapReached:
        message = f"not finished within the {format_size(CHECK_BYTES)} that a check may cost"
        yield Finding(WARNING, subject, message, "check again on an unmetered link")
    except TransferError as error:
        fix = next(fix for kind, fix in _FIXES if isinstance(error, kind))
        if isinstance(error, Untrusted) and (fingerprint := certificate_of(destination, link)):
            fix = (
                f'if this is your server\'s certificate, set server_cert = "{fingerprint}" in {{}}'
            )
        if isinstance(error, NoTls):
            fix = "in {}, give the server's TLS port, or write http:// in place of https://"
        yield Finding(ERROR, subject, str(error), fix.format(f"[destination.{destination.name}]"))
    else:
        proven = "can be run" if destination.command else "answers and accepts us"
        said = [f"{destination.url} {proven}", *_abilities(found)]
        yield Finding(OK, subject, "; ".join(said))
        yield from (Finding(SKIPPED, subject, f"could not test {what}") for what in found.untested)
        if found.guards_names is False and not destination.overwrite:
            message = (
                "cannot guard names, so two devices that end one name at once could lose a file"
            )
            fix = 'if several devices share this folder, put {host} in their names: name = "{host}/{path}"'
            yield Finding(WARNING, subject, message, fix)


def certificate_of(destination: Destination, link: Link) -> str | None:
    """The fingerprint of the certificate that an HTTPS destination shows, if it shows one."""
    with suppress(TransferError), closing(Line(link, Meter(CHECK_BYTES), {})) as line:
        return offered_fingerprint(destination, line)
    return None


def _abilities(found: Examination) -> Iterator[str]:
    if found.wrote:
        yield "took a test file"
    if found.resumes is not None:
        yield "resumes cut uploads" if found.resumes else "does not resume cut uploads"
    if found.keeps_dates is not None:
        yield "keeps dates" if found.keeps_dates else "does not keep dates"
