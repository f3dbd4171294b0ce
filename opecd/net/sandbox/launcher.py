"""Starts one program in namespaces of its own. `namespace.py` runs this file as a script.

Python cannot enter a user namespace once it has threads, so the daemon cannot do this itself.
This script starts for every upload, and so it imports little, and nothing of opecd's.

It forks a keeper, which is process 1 of the new PID namespace. For the daemon, the keeper makes
sockets in the new network and mounts files. It does so until the control socket closes, as that also
does when the daemon is killed.
When process 1 ends, the kernel kills every other process in the namespace.
"""

import ctypes
import fcntl
import marshal
import os
import signal
import socket
import struct
import sys

READY, NEW_SOCKET = b"ready", b"?"
_REQUEST_BYTES_MAX = 16384
_NEW_MOUNTS, _NEW_USERS, _NEW_PIDS, _NEW_NETWORK = 0x20000, 0x10000000, 0x20000000, 0x40000000
_SIOCSIFFLAGS, _IFF_UP, _MS_RDONLY = 0x8914, 1, 1
_MS_REMOUNT, _MS_BIND = 0x20, 0x1000
# No suid, no devices and no programs. A remount is refused if it would lift any of these.
_MS_RESTRICTED = 0x2 | 0x4 | 0x8
# A network namespace does not hide the sockets in these folders. The services behind them would
# look up a name for the program over the default route, which may be the modem's.
_RESOLVERS = ("/run/systemd/resolve", "/run/nscd", "/run/avahi-daemon", "/run/dbus")


def _call(function: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _mount(source: bytes, target: bytes, kind: bytes | None, flags: int) -> None:
    _call("mount", source, target, kind, ctypes.c_ulong(flags), None)


def _show(source: bytes, target: bytes, device: int, inode: int) -> bool:
    """Mount a file read-only. False if that fails, or if `source` names another file by now."""
    try:
        _mount(source, target, None, _MS_BIND)
        _mount(b"none", target, None, _MS_REMOUNT | _MS_BIND | _MS_RDONLY | _MS_RESTRICTED)
        shown = os.stat(target)
    except OSError:
        return False
    return (shown.st_dev, shown.st_ino) == (device, inode)


def _confine() -> None:
    _call("unshare", _NEW_USERS | _NEW_NETWORK | _NEW_PIDS | _NEW_MOUNTS)
    for folder in filter(os.path.isdir, _RESOLVERS):
        _mount(b"none", folder.encode(), b"tmpfs", _MS_RDONLY)
    with socket.socket() as sock:
        fcntl.ioctl(sock, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))


def _keep(control: socket.socket) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that orphans leave no zombies
    try:
        control.send(READY)
        while request := control.recv(_REQUEST_BYTES_MAX):
            if request == NEW_SOCKET:
                with socket.socket() as sock:
                    socket.send_fds(control, [READY], [sock.fileno()])
            else:
                control.send(READY if _show(*marshal.loads(request)) else b"failed")
    finally:
        os._exit(0)


def _run() -> int:
    """Run the program, and return its exit code as a shell would: 128 + N for signal N."""
    try:
        path, command, environment = marshal.loads(sys.stdin.buffer.read())
    except EOFError:  # the daemon only wanted to know that the namespaces can be made
        return 0
    try:
        # Python ignores these two signals, and the program would inherit that.
        usual = (signal.SIGPIPE, signal.SIGXFSZ)
        program = os.posix_spawn(path, command, environment, setsigdef=usual)
    except OSError as error:
        print(f"cannot start it: {error.strerror}; check its #! line", file=sys.stderr)
        return 126
    code = os.waitstatus_to_exitcode(os.waitpid(program, 0)[1])
    return code if code >= 0 else 128 - code


def _main() -> int:
    with socket.socket(fileno=int(sys.argv[1])) as control:
        try:
            _confine()
            keeper = os.fork()
        except OSError as error:
            control.send(str(error.strerror).encode())
            return 1
        if not keeper:
            _keep(control)
    try:
        return _run()
    finally:
        os.kill(keeper, signal.SIGKILL)
        os.waitpid(keeper, 0)  # which returns once the program's children are gone too


if __name__ == "__main__":
    sys.exit(_main())
