"""The upload service for Linux devices that live on a battery and a data plan.

`opecd.Client` is the way in for programs; docs/reference/python.md describes it.
"""

__version__ = "0.4.0"
__all__ = [
    "Client",
    "InputError",
    "NoSuchUpload",
    "OpecdError",
    "Upload",
    "UploadFailed",
    "WaitTimeout",
]

TYPE_CHECKING = False  # importing `typing` would take longer than all the rest of this file
if TYPE_CHECKING:
    from opecd.client.client import Client
    from opecd.client.model import NoSuchUpload, Upload, UploadFailed, WaitTimeout
    from opecd.errors import InputError, OpecdError
else:

    def __getattr__(name: str) -> object:
        """Import the public names on first use, so that commands and the daemon start faster."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from importlib import import_module

        homes = {"Client": "client.client", "InputError": "errors", "OpecdError": "errors"}
        return getattr(import_module(f"opecd.{homes.get(name, 'client.model')}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
