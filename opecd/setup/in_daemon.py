"""Doctor's checks that run in the daemon, as they depend on its user, sandbox and credentials."""

from collections.abc import Mapping

from opecd.device.links.hosts import Addresses
from opecd.model.links import Link
from opecd.service.control import Message
from opecd.service.requests import on_engine_thread
from opecd.service.service import Service
from opecd.setup.checks import check_folders
from opecd.setup.destination_checks import CHECK_BYTES, check_destinations
from opecd.setup.device_checks import check_switching


def answer_check(service: Service, request: Message, placed: Mapping[str, Addresses]) -> Message:
    config, engine = service.config, service.engine

    def pay(link: Link) -> bool:
        return on_engine_thread(service, lambda: engine.pay_outside_slot(link, CHECK_BYTES))

    findings = list(check_folders(config))
    if not request.get("only_folders"):
        links = on_engine_thread(service, engine.state).observation.links
        findings += check_switching(config)
        may_pay = request.get("metered") is True
        findings += check_destinations(config, links, pay if may_pay else None, placed)
    return {"findings": findings}
