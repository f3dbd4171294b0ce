"""Reading secrets for a login. A secret that cannot be read counts as a refused login."""

from contextlib import suppress

from opecd.config.model import Destination
from opecd.config.secrets import Secret
from opecd.errors import InputError
from opecd.model.failures import AccessRefused


def reveal(secret: Secret) -> str:
    try:
        return secret.reveal()
    except InputError as error:
        raise AccessRefused(str(error)) from None


def with_stray_spaces(refusal: AccessRefused, destination: Destination) -> AccessRefused:
    """Add a hint if a secret begins or ends with a space, which is easy to paste by mistake."""
    for secret in destination.secrets:
        with suppress(InputError):
            if (value := secret.reveal()) != value.strip() and "\n" not in value:
                edge = "ends in" if value != value.rstrip() else "begins with"
                return type(refusal)(f"{refusal}; {secret.place} {edge} a space")
    return refusal
