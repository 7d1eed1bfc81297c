"""Runs QUBE or PICSLike with their defaults, inside their own environment, on arrays that peers.py saved."""

import sys
import time

import numpy as np


def settings(arrays: dict[str, np.ndarray], lmax: int, **extra: object) -> dict[str, object]:
    common = {"nside": int(arrays["nside"]), "spins": [0, 2], "labels": ["T", "E", "B"], "feedback": 0}
    sizes = {"lmax": lmax, "lmax_signal": arrays["beam"].shape[1] - 1, "nsims": arrays["maps"].shape[1]}
    return common | sizes | {"inputclfile": "fiducial.txt", "smoothing_type": "none", "apply_pixwin": False} | extra


def injected(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    noise = arrays["noise"] if arrays["noise"].ndim == 2 else np.diag(arrays["noise"])
    return {"mask": arrays["mask"], "noise_cov1": noise, "beam": arrays["beam"], "maps1": arrays["maps"]}


def qube(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    from qube import Spectra

    spectra = Spectra(settings(arrays, int(arrays["lmax"])), **injected(arrays))
    spectra.run()
    return spectra.get_power_spectra(as_dict=True)


def picslike(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    from picslike import PICSLike

    count = int(arrays["models"])
    grid = {"parameters": {"n": [0, count - 1, count]}, "root_dir": ".", "root_filename": "model"}
    like = PICSLike(settings(arrays, int(arrays["lmax"]), fiducialfile="fiducial.txt", **grid), **injected(arrays))
    like.run()
    start = time.perf_counter()
    like.compute()
    return {"loglike": like.get_log_likelihood(), "model_seconds": (time.perf_counter() - start) / count}


if __name__ == "__main__":
    np.savez("answer.npz", **{"qube": qube, "picslike": picslike}[sys.argv[1]](dict(np.load("arrays.npz"))))
