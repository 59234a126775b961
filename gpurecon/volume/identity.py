"""Whether a volume was begun by the run that wants to finish it."""

from typing import Any

from gpurecon.storage.fingerprint import digest

# Volumes of earlier releases do not record these, and must still resume.
_OPTIONAL = {"command", "densities", "slice spacing", "revision"}


def fingerprints(identity: dict[str, Any]) -> dict[str, str]:
    return {name: digest(value) for name, value in identity.items()}


def differences(stored: dict[str, str], identity: dict[str, Any]) -> list[str]:
    """The names of what differs. What only one of the two runs has differs too."""
    wanted = fingerprints(identity)
    compared = [name for name in stored | wanted if name in stored or name not in _OPTIONAL]
    differing = [name for name in compared if stored.get(name) != wanted.get(name)]
    return ["command"] if "command" in differing else differing
