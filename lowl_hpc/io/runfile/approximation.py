"""The [approximation] section."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ApproximationSection:
    pass
