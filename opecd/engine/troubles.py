"""The engine's failures, as problems that the owner can read."""

from collections.abc import Iterator, Sequence

from opecd.model.failures import AccountFull, PermanentFailure
from opecd.model.links import Link
from opecd.model.problems import Problem
from opecd.scheduler.retry.health import Health
from opecd.units import format_duration


def destination_problems(health: Health, links: Sequence[Link], now_s: float) -> Iterator[Problem]:
    for destination, link, backoff in health.troubles(links):
        subject = f"{destination} over {link.name}" if link else destination
        message, outlook = f"{subject}: {backoff.failure}", ""
        if backoff.until_s > now_s:
            outlook = f"; next try in {format_duration(backoff.until_s - now_s)}"
        if isinstance(backoff.failure, AccountFull):
            message = f"the account is full at {message}"
            yield Problem("account-full", "error", message, destination, outlook)
        elif link:
            yield Problem("path-failing", "warning", message, subject, outlook)
        else:
            severity = "error" if isinstance(backoff.failure, PermanentFailure) else "warning"
            yield Problem("destination-failing", severity, message, subject, outlook)
