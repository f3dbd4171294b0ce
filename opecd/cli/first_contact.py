"""What `opecd init` does on a terminal: try the destination, and ask again after a mistake."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field

from opecd.cli.commands.doctor import show
from opecd.cli.interview import Credentials, ask_for_address, ask_for_credentials, confirm
from opecd.cli.render import say
from opecd.config.destinations import Address
from opecd.config.model import Config, Destination
from opecd.device.links.hosts import Addresses
from opecd.device.linux import LinuxDevice
from opecd.errors import MissingExtra, OpecdError
from opecd.model.failures import AccessRefused, NoTls, Rerouted, TransferError, Untrusted
from opecd.model.links import Link
from opecd.net.http.client import HttpClient
from opecd.service import control
from opecd.setup import checks, destination_checks
from opecd.setup.addresses import written
from opecd.setup.doctor import paying
from opecd.setup.visits import Visits
from opecd.text import printable
from opecd.transports.base import Transport
from opecd.units import format_size

# Servers ban an address after about five failed logins.
LOGINS_MAX = 3
# We connect three times: to identify the server, to log in, and for the full check.
CHECKS = 3


@dataclass
class Proposal:
    """A destination that is not in the configuration yet."""

    url: Address
    credentials: Credentials
    load: Callable[[Address, Credentials], Config]
    refusals: int = 0
    placed: dict[str, Addresses] = field(default_factory=dict)  # see `Line.placed`

    @property
    def config(self) -> Config:
        return self.load(self.url, self.credentials)

    @property
    def visits(self) -> Visits:
        return Visits(self.config, self.placed)

    @property
    def destination(self) -> Destination:
        return self.config.destination_named(None)


def check(draft: Proposal) -> bool | None:
    """Try the destination, asking the user to correct `draft` after each failure.

    Returns whether it works, or None if it could not be tried.
    """
    while True:
        config = draft.config
        with closing(LinuxDevice(config, draft.placed)) as device:
            links = destination_checks.routes_to(draft.destination, device.observe().links)[:1]
        cost = format_size(CHECKS * destination_checks.CHECK_BYTES)
        may_pay = (
            any(link.metered for link in links)
            and not control.call(config.state_dir, "status")  # a running daemon owns the ledger
            and confirm(f"Only a metered link is up. Check over it, for up to {cost}?", True)
        )
        with paying(config) if may_pay else nullcontext() as pay:
            failure = _introduce(draft, links[0], pay) if links else None
            if failure and _mend(draft, failure, links[0]):
                continue
            findings = list(
                destination_checks.check_destinations(draft.config, links, pay, draft.placed)
            )
        for finding in findings:
            show(finding)
        severities = {finding.severity for finding in findings}
        if checks.ERROR not in severities:
            return checks.OK in severities or None
        if isinstance(failure, Untrusted) or not (other := ask_for_address()):
            return False
        # Another server must not be shown this one's password.
        draft.url, draft.credentials = other, ask_for_credentials(other)


def _introduce(
    draft: Proposal, link: Link, pay: Callable[[Link], bool] | None
) -> TransferError | None:
    """Confirm the server's identity and protocol, and log in once. Returns any failure."""

    def may_ask() -> bool:
        return not link.metered or bool(pay and pay(link))

    try:
        if draft.url.protocol == "sftp" and may_ask():
            _confirm_host_key(draft, link)
        elif draft.url.protocol == "put" and may_ask():
            _notice_webdav(draft, link)
        if may_ask():
            destination_checks.ask(
                draft.visits, draft.destination, link, lambda transport: transport.check_access()
            )
    except TransferError as failure:
        return failure
    except MissingExtra:
        pass  # the full check says how to install it
    return None


def _mend(draft: Proposal, failure: TransferError, link: Link) -> bool:
    """Ask the user how to correct this failure. Returns True if the draft has changed."""
    if isinstance(failure, Rerouted) and failure.host not in draft.placed:
        draft.placed[failure.host] = failure.addresses
        return True
    if isinstance(failure, AccessRefused):
        say(printable(f"The login was refused: {failure}"))
        draft.refusals += 1
        if draft.refusals == LOGINS_MAX:
            raise OpecdError("nothing was written; run `opecd init` again with the right login")
        draft.url = draft.url._replace(user=None, password=None)
        draft.credentials = ask_for_credentials(draft.url, draft.credentials)
        return True
    if isinstance(failure, NoTls):
        say("That port does not speak TLS. It may speak plain HTTP, which is not encrypted.")
        if confirm("Use http:// instead?"):
            plain = draft.credentials.plain
            draft.url = draft.url._replace(url=draft.url.url.replace("https://", "http://", 1))
            if "endpoint" in plain:
                plain["endpoint"] = plain["endpoint"].replace("https://", "http://", 1)
            return True
    elif isinstance(failure, Untrusted) and "server_cert" not in draft.credentials.plain:
        return _confirm_certificate(draft, failure, link)
    return False


def _confirm_certificate(draft: Proposal, failure: Untrusted, link: Link) -> bool:
    if not (fingerprint := destination_checks.certificate_of(draft.destination, link)):
        return False
    say(printable(f"The server is not trusted: {failure}"))
    say(f"The fingerprint of its certificate is {fingerprint}")
    if is_right := confirm("Is that your server's certificate?"):
        draft.credentials.plain["server_cert"] = fingerprint
    return is_right


def _confirm_host_key(draft: Proposal, link: Link) -> None:
    if "host_key" in draft.credentials.plain:
        return
    destination = draft.destination
    if key := destination_checks.ask(
        draft.visits, destination, link, lambda transport: transport.host_key(), logs_in=False
    ):
        say(f"The host key of {printable(destination.host)} is {key.fingerprint}")
        # Save even a known key, because the service cannot read the user's known_hosts.
        if key.known or confirm("Is that the right key?"):
            draft.credentials.plain["host_key"] = key.text


def _notice_webdav(draft: Proposal, link: Link) -> None:
    """Switch to WebDAV if the server offers it, because plain PUT cannot create folders."""

    def offers_webdav(transport: Transport) -> bool:
        destination = transport.destination
        with closing(HttpClient(destination, transport.line, destination.url)) as http:
            reply = http.request("OPTIONS", http.path.rstrip("/") + "/")
        if reply.status == 401:
            raise reply.failure()
        return "dav" in reply.headers

    if destination_checks.ask(draft.visits, draft.destination, link, offers_webdav, logs_in=False):
        draft.url = draft.url._replace(protocol="webdav")
        say(printable(f"The server speaks WebDAV, so the address is {written(draft.url)}"))
