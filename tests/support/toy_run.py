"""A small data set as files, with its run file."""

import h5py
import healpy as hp
import numpy as np

from tests.support.command import write_run
from tests.support.sky import toy_data, toy_spectra

FIDUCIAL = toy_spectra(8)
MODELS = np.array([0.8, 1.0, 1.3])[:, None, None] * FIDUCIAL


def write_spectra(path, cl):
    ell = np.arange(cl.shape[1])
    rows = np.column_stack([ell, (cl * ell * (ell + 1) / (2 * np.pi)).T])
    np.savetxt(path, rows[2:], header="L TT EE BB TE TB EB")
    return path


def toy_run(folder, data=None, /, **sections):
    """Writes `data` (by default `toy_data()`) into `folder`. `sections` add to the run file's, or replace them."""
    data = data or toy_data()
    kept = data.footprint
    folder.mkdir(exist_ok=True)
    np.save(folder / "maps.npy", kept.unpack(data.maps.read(0, len(data.maps))))
    for name, pixels in (("mask_t", kept.pixels_t), ("mask_p", kept.pixels_p)):
        hp.write_map(folder / f"{name}.fits", np.isin(np.arange(kept.npix), pixels), dtype=float, overwrite=True)
    rms = kept.unpack(np.sqrt(data.noise.variance), fill=1.0)
    hp.write_map(folder / "rms.fits", rms, column_units="uK", dtype=float, overwrite=True)
    noise = {"rms": "rms.fits"}
    if data.noise.dense:
        np.save(folder / "ncvm.npy", data.noise.dense.covariance)
        noise |= {"covariance": "ncvm.npy", "unit": "uK", "ordering": "RING"}
    np.savetxt(folder / "beam.txt", np.column_stack([np.arange(9), data.beam.T]), header="L T P")
    write_spectra(folder / "fiducial.txt", FIDUCIAL)
    with h5py.File(folder / "models.h5", "w") as file:
        file["cl"] = MODELS
    masks = {"mask_t": "mask_t.fits", "mask_p": "mask_p.fits"}
    defaults = {
        "data": {"maps": "maps.npy", "fields": kept.fields, "unit": "uK", **masks},
        "noise": noise,
        "beam": {"file": "beam.txt", "pixel_window": False},
        "model": {"fiducial": "fiducial.txt", "lmax": 8},
        "likelihood": {"models": "models.h5"},
    }
    return write_run(folder / "run.toml", **(defaults | sections))


def read(path, name):
    with h5py.File(path) as file:
        return file[name][()]
