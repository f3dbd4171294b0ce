"""Name lookups that go out on the chosen link. An ordinary lookup could wake the modem."""

import select
import socket
import time
from contextlib import suppress

from opecd.device.links.hosts import Addresses, known_addresses, read_resolv_conf
from opecd.device.links.kernel import chosen_interface
from opecd.errors import describe
from opecd.model.failures import PathFailure, Unreachable
from opecd.model.links import Link, LinkKind
from opecd.net.line import Line
from opecd.net.strays import hold

# A very short TTL would cost a lookup for every connection. A stale answer does little harm,
# because a failed connect drops it from the cache.
TTL_S_MIN, TTL_S_DEFAULT, TTL_S_MAX = 60.0, 300.0, 3600.0
ANSWER_WAIT_S = 2.0
ROUNDS = 2
DATAGRAM_BYTES_MAX = 1232
DATAGRAM_HEADER_BYTES = 62
# Charged for a lookup that another program makes for us, and that we cannot count.
DELEGATED_LOOKUP_BYTES = 2000
TLS_HANDSHAKE_BYTES = 8000
ANY_LINK = 0

_cache: dict[tuple[str, str], tuple[float, Addresses]] = {}


def resolve(line: Line, host: str) -> Addresses:
    """The host's addresses in the families that the link can route."""
    found = known_addresses(host) or _placed(line, host)
    families = line.link.families
    usable = [(family, address) for family, address in found if not families or family in families]
    # One of each family first, so that a broken family costs a single timeout.
    first = dict(reversed(usable))
    return sorted(usable, key=lambda entry: first[entry[0]] != entry[1])


def forget(line: Line, host: str) -> None:
    _cache.pop((line.link.network, host), None)
    line.placed.pop(host, None)  # the next lookup may place it elsewhere


def has_own_resolver(link: Link) -> bool:
    """Whether lookups can be kept on this link."""
    from opecd.net import resolved

    return bool(link.dns or _borrowed_servers(link)) or resolved.serves(link.index)


def _borrowed_servers(link: Link) -> tuple[str, ...]:
    """For a link with no name servers of its own: those of resolv.conf, then its DHCP server's.

    A server inside a tunnel is left to the system's resolver, which follows the tunnel's route.
    """
    if link.kind is LinkKind.TUNNEL:
        return ()
    servers = [
        server
        for server in read_resolv_conf().remote_servers
        if not link.tunnels or chosen_interface(*known_addresses(server)[0]) not in link.tunnels
    ]
    return tuple(dict.fromkeys((*servers, *link.offered_dns))) if servers else ()


def _placed(line: Line, host: str) -> Addresses:
    """Look up a host that may be on either side of a tunnel's edge."""
    link = line.link
    if not (link.tunnels and line.privacy and line.privacy.follows_routes):
        return _looked_up(line, host)
    if found := line.placed.get(host):
        return found
    try:
        return _looked_up(line, host)
    except PathFailure as failure:
        if isinstance(failure, Unreachable) or not has_own_resolver(link):
            raise
        return _ask_system(line, host)  # as for Tailscale's own names


def _looked_up(line: Line, host: str) -> Addresses:
    key = (line.link.network, host)
    expires_s, found = _cache.get(key, (0.0, []))
    if time.monotonic() >= expires_s:
        found, ttl_s = _ask(line, host)
        if not found:
            raise PathFailure(f"cannot look up {host}: no such host")
        _cache[key] = (time.monotonic() + min(max(ttl_s, TTL_S_MIN), TTL_S_MAX), found)
    return found


def _ask(line: Line, host: str) -> tuple[Addresses, float]:
    """Ask the DNS servers of a link rule, or else systemd-resolved, NetworkManager's or any other."""
    from opecd.net import resolved  # D-Bus is loaded only if a name needs it

    link = line.link
    multicast = host.endswith(".local")  # which a link's servers do not answer
    if (multicast or not link.dns_is_set) and resolved.serves(link.index):
        return _ask_resolved(line, host), TTL_S_DEFAULT
    if link.dns_over_tls and not (link.dns_is_set or multicast):
        # A resolver on this device may well encrypt; any other would be asked in plain text.
        if not read_resolv_conf().is_local:
            raise PathFailure(
                f"cannot look up {host}: {link.name}'s profile demands DNS over TLS, "
                "and systemd-resolved is not there to speak it"
            )
    elif link.dns and not multicast:
        return _search(line, host, link.dns)
    elif not multicast and (servers := _borrowed_servers(link)):
        return _ask_borrowed(line, host, servers)
    return _ask_system(line, host), TTL_S_DEFAULT


def _ask_borrowed(line: Line, host: str, servers: tuple[str, ...]) -> tuple[Addresses, float]:
    """These servers may answer only on another link, and the system has other sources of names.

    So the system's resolver gets a turn too, unless its queries could cross a metered link.
    """
    if line.link.beside_metered:
        try:
            return _search(line, host, servers)
        except Unreachable as silence:
            raise Unreachable(f"{silence} over {line.link.name} (dns in [[link]])") from None
    with suppress(Unreachable):
        if (answer := _search(line, host, servers))[0]:
            return answer
    return _ask_system(line, host), TTL_S_DEFAULT


def _search(line: Line, host: str, servers: tuple[str, ...]) -> tuple[Addresses, float]:
    answers = (_ask_servers(line, name, servers) for name in _full_names(line.link, host))
    return next((answer for answer in answers if answer[0]), ([], 0.0))


def _full_names(link: Link, host: str) -> list[str]:
    """The host with each search domain added, in the order that the C library would try."""
    if host.endswith("."):
        return [host]
    system = read_resolv_conf()
    domains = dict.fromkeys(name.strip(".") for name in (*link.search_domains, *system.search))
    completed = [f"{host}.{domain}" for domain in domains if domain]
    return [host, *completed] if host.count(".") >= system.ndots else [*completed, host]


def _charge_for_delegating(line: Line, host: str) -> None:
    size_bytes = DELEGATED_LOOKUP_BYTES + TLS_HANDSHAKE_BYTES * line.link.dns_over_tls
    line.require(host, size_bytes)
    line.meter.record(size_bytes)
    line.meter.release(host)


def _ask_resolved(line: Line, host: str) -> Addresses:
    from opecd.net import resolved

    def ask(index: int, name: str) -> Addresses | None:
        _charge_for_delegating(line, host)
        return resolved.look_up(index, name)

    # Last, and only for names that this link's servers are not meant to know, ask any link's.
    elsewhere = []
    for name in _full_names(line.link, host):
        if found := ask(line.link.index, name):
            return found
        if (found is None and "." in name) or resolved.routes_elsewhere(line.link.index, name):
            elsewhere.append(name)
    return next(filter(None, (ask(ANY_LINK, name) for name in elsewhere)), [])


def _ask_system(line: Line, host: str) -> Addresses:
    _charge_for_delegating(line, host)
    try:
        answers = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except OSError as error:
        kind = Unreachable if error.errno == socket.EAI_AGAIN else PathFailure
        raise kind(f"cannot look up {host}: {describe(error)}") from None
    return [(answer[0], str(answer[4][0])) for answer in answers]


def _ask_servers(line: Line, host: str, servers: tuple[str, ...]) -> tuple[Addresses, float]:
    found: Addresses = []
    ttl_s = TTL_S_MAX
    unanswered = False
    for family in line.link.families or (socket.AF_INET, socket.AF_INET6):
        answers = (_query(line, server, host, family) for server in servers * ROUNDS)
        if answer := next(filter(None, answers), None):
            found += answer[0]
            ttl_s = min(ttl_s, answer[1])
        else:
            unanswered = True
    if unanswered and not found:
        raise Unreachable(f"cannot look up {host}: no answer from {', '.join(servers)}")
    return found, ttl_s


def _query(line: Line, server: str, host: str, family: int) -> tuple[Addresses, float] | None:
    """One question to one server; None if no usable answer came."""
    import dns.exception  # 6 MiB, so only for those who need it
    import dns.message
    import dns.rcode

    record_type = "A" if family == socket.AF_INET else "AAAA"
    with line.open_socket(known_addresses(server)[0][0], socket.SOCK_DGRAM) as sock:
        line.require(sock, 2 * DATAGRAM_BYTES_MAX)
        try:
            query = dns.message.make_query(host, record_type, payload=DATAGRAM_BYTES_MAX)
            sock.connect((server, 53))
            line.meter.record(sock.send(query.to_wire()) + DATAGRAM_HEADER_BYTES)
            if not line.wait(sock, select.POLLIN, ANSWER_WAIT_S):
                line.meter.record(DATAGRAM_BYTES_MAX)  # it may yet arrive
                hold(sock.dup())
                return None
            datagram = sock.recv(65535)
            line.meter.record(len(datagram) + DATAGRAM_HEADER_BYTES)
            reply = dns.message.from_wire(datagram)
            settled = reply.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN)
            if not (settled and query.is_response(reply)):
                return None
            assert isinstance(reply, dns.message.QueryMessage)
            chain = reply.resolve_chaining()
            return [(family, record.to_text()) for record in chain.answer or ()], chain.minimum_ttl
        except (OSError, dns.exception.DNSException):
            return None
        finally:
            line.meter.release(sock)
