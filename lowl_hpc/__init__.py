"""Exact likelihoods, QML spectra and Gibbs chains for the CMB at large angular scales.

The names here and `lowl_hpc.cobaya.LowL` are the public API. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lowl_hpc._version import __version__ as __version__

if TYPE_CHECKING:
    from lowl_hpc.errors import InputError as InputError

# Each name is imported on first use, so that `load` does not pay for the rest.
_HOMES = {
    "InputError": "errors",
    "LowlWarning": "errors",
    "load": "io.loading",
    "DataSet": "sky.dataset",
    "gaussian_beam": "sky.beams",
    "cosine_beam": "sky.beams",
    "pixel_window": "sky.pixel_window",
    "simulate": "sky.simulate",
    "covariance": "operators.covariance",
    "Likelihood": "likelihoods.base",
    "pixel_likelihood": "likelihoods.pixel",
    "qml_estimator": "estimators.qml",
    "pseudo_estimator": "estimators.pseudo.estimator",
    "prepare": "preparation.pipeline",
    "Channel": "preparation.channel",
    "gibbs_chains": "sampling.gibbs",
    "join_chains": "sampling.chains",
    "wiener_maps": "sampling.wiener",
    "BlackwellRao": "likelihoods.blackwell_rao",
    "GaussianizedBlackwellRao": "likelihoods.gaussianized_br",
    "Posterior": "likelihoods.posterior",
    "simall_table": "likelihoods.simall_builder",
    "simall_likelihood": "likelihoods.simall_builder",
    "hl_likelihood": "likelihoods.hl_builder",
    "camb_models": "sky.boltzmann",
    "spectrum_likelihood": "likelihoods.from_spectra",
    "join": "likelihoods.joined",
    "with_foregrounds": "likelihoods.foregrounds",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
