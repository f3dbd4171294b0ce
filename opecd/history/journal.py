"""The log's events as the journal, a terminal or a hook gets them."""

import logging
from collections.abc import Iterable

from opecd.store.events import Event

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


def log_events(events: Iterable[Event]) -> None:
    """Log the events as one record, which is much cheaper. Our handlers print a line for each."""
    least = log.getEffectiveLevel()
    if shown := [event for event in events if event.level >= least]:
        text = "\n".join(event.message for event in shown)
        log.log(max(event.level for event in shown), "%s", text, extra={"events": shown})
