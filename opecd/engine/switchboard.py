"""Switches on-demand links as the slot says, and remembers which ones we switched on."""

from collections.abc import Callable, Collection, Iterable

from opecd.engine.bookkeeper import Bookkeeper
from opecd.model.device import Radios
from opecd.model.links import Link
from opecd.model.reasons import Reason
from opecd.model.time import Clock
from opecd.scheduler.radios import background_load_w
from opecd.scheduler.slot import Slot

SWITCH_OFF_AGAIN_S = 120.0


class Switchboard:
    def __init__(
        self, radios: Radios, books: Bookkeeper, clock: Clock, note: Callable[[str], None]
    ) -> None:
        self.load_w = 0.0  # drawn by links that we switched on, while they connect or idle
        self._radios = radios
        self._books = books
        self._boot = clock.boot_id()
        self._note = note
        self._inherited = True
        for switch in books.accounts.switches.values():
            if books.first_in_boot:  # after a reboot, no link was switched on by us
                switch.on_in_boot, switch.is_switching_off = None, False
            if not switch.on_in_boot:
                switch.is_up = False

    def carry_out(self, slot: Slot) -> bool:
        """True if anything was switched."""
        to_switch_off = list(slot.to_switch_off)
        self._finish_switching_off(slot.snapshot.observation.links)
        # The last run may have been killed after recording a switch, before making it.
        if self._inherited:
            to_switch_off += [
                k
                for k in self._switched_on(slot.snapshot.observation.links)
                if k.held is Reason.STANDBY
            ]
            self._inherited = False
        for idle in dict.fromkeys(to_switch_off):
            self._switch_off(idle)
        if link := slot.to_switch_on:
            switch = self._books.switch_of(link)
            switch.note_switched_on(self._boot, self._books.accounts.as_of_s)
            self._books.book(link.power_w * switch.patience_s, in_any_case=True)
            self._radios.switch_on(link)
            self._note(f"switching {link.name} on")
        self.load_w = background_load_w(slot.snapshot, but=slot.link)
        return bool(to_switch_off or slot.to_switch_on)

    def switch_off_all(self, links: Iterable[Link]) -> None:
        self.load_w = 0.0
        for link in self._switched_on(links):
            self._switch_off(link)

    def finish(self, links: Collection[Link]) -> bool:
        """Wait for switching to end. False if a link stayed on; the next run switches it off."""
        self._radios.finish_switching()
        for link in self._going_off(links):
            self._books.switch_of(link).is_switching_off = not self._radios.has_switched_off(link)
        return not self._going_off(links)

    def _finish_switching_off(self, links: Iterable[Link]) -> None:
        """Repeat a switch-off that failed or was cut short, or the modem would stay on for good."""
        now_s = self._books.accounts.as_of_s
        for link in self._going_off(links):
            switch, is_off = self._books.switch_of(link), self._radios.has_switched_off(link)
            failed = is_off is False and switch.since_s(now_s) > SWITCH_OFF_AGAIN_S
            if self._inherited or (failed and not link.held):
                self._radios.switch_off(link)
                switch.changed_s = now_s
            elif is_off or failed:
                switch.is_switching_off = False  # whoever switches it on next owns it
                self._books.save()

    def _going_off(self, links: Iterable[Link]) -> list[Link]:
        return [
            link for link in links if link.switch and self._books.switch_of(link).is_switching_off
        ]

    def _switched_on(self, links: Iterable[Link]) -> list[Link]:
        return [link for link in links if link.switch and self._books.switch_of(link).on_in_boot]

    def _switch_off(self, link: Link) -> None:
        self._radios.switch_off(link)
        self._books.switch_of(link).note_switched_off(self._books.accounts.as_of_s)
        self._note(f"switching {link.name} off")
        self._books.save()
