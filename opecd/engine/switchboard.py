"""Raising and lowering links as the plan says, and remembering which are ours to lower."""

from collections.abc import Callable, Collection, Iterable

from opecd.engine.bookkeeper import Bookkeeper
from opecd.model.device import Radios
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.model.time import Clock
from opecd.scheduler.plan import Plan
from opecd.scheduler.radios import standing_load_w

LOWER_AGAIN_S = 120.0


class Switchboard:
    def __init__(
        self, radios: Radios, books: Bookkeeper, clock: Clock, note: Callable[[str], None]
    ) -> None:
        self.load_w = 0.0  # of the links that we raised, while they connect or idle
        self._radios = radios
        self._books = books
        self._boot = clock.boot_id()
        self._note = note
        self._inherited = True
        for switch in books.accounts.switches.values():
            if books.first_in_boot:  # whoever has it up now, it is not us
                switch.raised_in, switch.is_lowering = None, False
            if not switch.raised_in:
                switch.is_up = False

    def carry_out(self, plan: Plan) -> bool:
        """True if anything was switched."""
        to_lower = list(plan.to_lower)
        self._see_lowering_through(plan.observation.links)
        if self._inherited:  # a kill may have come between the record and the raising
            to_lower += [
                k for k in self._raised(plan.observation.links) if k.held is Reason.STANDBY
            ]
            self._inherited = False
        for idle in dict.fromkeys(to_lower):
            self._lower(idle)
        if link := plan.to_raise:
            switch = self._books.switch_of(link)
            switch.note_raised(self._boot, self._books.accounts.as_of_s)
            self._books.book(link.power_w * switch.patience_s, in_any_case=True)
            self._radios.raise_link(link)
            self._note(f"switching {link.name} on")
        self.load_w = standing_load_w(plan.snapshot, but=plan.link)
        return bool(to_lower or plan.to_raise)

    def lower_all(self, links: Iterable[Link]) -> None:
        self.load_w = 0.0
        for link in self._raised(links):
            self._lower(link)

    def finish(self, links: Collection[Link]) -> bool:
        """At a stop. False if a link did not go off, which the next run will see to."""
        self._radios.finish_switching()
        for link in self._lowering(links):
            self._books.switch_of(link).is_lowering = not self._radios.has_lowered(link)
        return not self._lowering(links)

    def _see_lowering_through(self, links: Iterable[Link]) -> None:
        """A lowering that failed, or that a kill cut short, would leave a modem on for good."""
        now_s = self._books.accounts.as_of_s
        for link in self._lowering(links):
            switch, lowered = self._books.switch_of(link), self._radios.has_lowered(link)
            failed = lowered is False and switch.since_s(now_s) > LOWER_AGAIN_S
            if self._inherited or (failed and not link.held):
                self._radios.lower_link(link)
                switch.changed_s = now_s
            elif lowered or failed:
                switch.is_lowering = False  # whoever raises it next owns it
                self._books.save()

    def _lowering(self, links: Iterable[Link]) -> list[Link]:
        return [link for link in links if link.switch and self._books.switch_of(link).is_lowering]

    def _raised(self, links: Iterable[Link]) -> list[Link]:
        return [link for link in links if link.switch and self._books.switch_of(link).raised_in]

    def _lower(self, link: Link) -> None:
        self._radios.lower_link(link)
        self._books.switch_of(link).note_lowered(self._books.accounts.as_of_s)
        self._note(f"switching {link.name} off")
        self._books.save()
