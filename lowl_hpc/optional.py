"""Dependencies that only some features need."""

from importlib import import_module
from types import ModuleType

from lowl_hpc.errors import RunError


class MissingDependency(RunError, ImportError):
    pass


def require(module: str, purpose: str, extra: str) -> ModuleType:
    """Imports `module`, or says which extra of the package provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        advice = f'pip install {package}, or pip install ".[{extra}]" in the checkout'
        raise MissingDependency(f"{purpose} needs {package} ({error}): {advice}") from None
