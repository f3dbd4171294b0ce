"""The daemon's answers on the control socket. These run on a thread for each request."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import TypeVar

from opecd.errors import describe
from opecd.service.control import Message
from opecd.service.service import Service
from opecd.store.database import StoreUnwritable
from opecd.store.states import ACTIVE, State

T = TypeVar("T")

ANSWER_WAIT_S = 8.0
EXPLAINED_MAX = 1000


def answer(service: Service, request: Message) -> Message:
    match request:
        case {"command": "wake"}:
            service.engine.wake()
        case {"command": "retry"}:
            service.engine.wake(service.engine.forgive)
        case {"command": "reload"}:
            service.engine.wake(service.reload)
            return dict(on_engine_thread(service, service.status))
        case {"command": "status"}:
            return on_engine_thread(service, lambda: _logged_status(service))
        case {"command": "explain", "ids": list(ids)} if len(ids) <= EXPLAINED_MAX and all(
            isinstance(n, int) and 0 <= n < 2**63 for n in ids
        ):
            return on_engine_thread(service, lambda: _explain(service, ids))
        case _:
            raise ValueError("unknown request")
    return {}


def on_engine_thread(service: Service, question: Callable[[], T]) -> T:
    reply: Future[T] = Future()

    def put() -> None:
        try:
            reply.set_result(question())
        except (StoreUnwritable, OSError) as error:
            reply.set_exception(ValueError(describe(error)))

    service.engine.ask(put)
    try:
        return reply.result(ANSWER_WAIT_S)
    except TimeoutError:
        raise ValueError("it is busy, or stuck on its disk") from None


def _logged_status(service: Service) -> Message:
    """The status, after logging its problems so that the log has all that the user sees."""
    service.log_problems()
    return dict(service.status())


def _explain(service: Service, ids: Iterable[int]) -> Message:
    """The reason, and the progress so far, of those that are queued or being sent."""
    state, explained = service.engine.state(), Message()
    sent_bytes = {transfer["id"]: transfer["sent_bytes"] for transfer in state.transfers}
    for upload in filter(None, map(service.store.queue.get, ids)):
        if upload.id in sent_bytes:
            more = {"state": "sending", "sent_bytes": sent_bytes[upload.id]}
        elif upload.state in (*ACTIVE, State.HELD) or state.store_trouble:
            more = {"refused": upload.terms.destination in state.refusing}
        else:
            continue
        code, reason = service.engine.explain(upload)
        explained[str(upload.id)] = {"reason": reason, "reason_code": code, **more}
    return explained
