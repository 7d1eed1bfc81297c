"""Remakes the demo's mask.fits, a wavy band like the Galaxy's: python make_mask.py OUTPUT_FOLDER"""

import sys
from pathlib import Path

import healpy as hp
import numpy as np

NSIDE = 16

if __name__ == "__main__":
    longitude, latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
    half_width = 15 + 8 * np.cos(np.radians(longitude)) + 3 * np.sin(np.radians(3 * longitude))
    mask = np.abs(latitude) > half_width
    hp.write_map(Path(sys.argv[1]) / "mask.fits", mask, coord="G", dtype=np.uint8, overwrite=True)
