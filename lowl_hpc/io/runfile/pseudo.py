"""The [pseudo] section."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PseudoSection:
    pass
