"""The log's events as the journal, a terminal or a hook gets them."""

import logging

from opecd.store.events import Event
from opecd.text import printable

log = logging.getLogger(__name__)


def event_fields(event: Event) -> dict[str, str]:
    """The same names serve as journal fields and as a hook's environment."""
    values = {
        "event": event.kind,
        "upload_id": event.upload_id,
        "link": event.link,
        **event.details,
    }
    return {
        f"OPECD_{key.upper()}": str(value).replace("\0", "")
        for key, value in values.items()
        if isinstance(value, str | int) and key != "slots"
    }


def log_event(event: Event) -> None:
    log.log(event.level, "%s", event.message, extra={"event": event})


def add_fields(record: logging.LogRecord) -> bool:
    """A filter for the journal's handler, which alone has a use for them."""
    if event := getattr(record, "event", None):
        record.fields = {key: printable(value) for key, value in event_fields(event).items()}
    return True
