"""Sets the errors on low-l BB from pseudo-C_l, pure B and QML side by side, on one mask.

    [mpirun -n N] python examples/b_mode_errors.py DATA OUT [--simulations N]

DATA holds the three files named below: the Planck Collaboration's HFI polarisation mask and transfer function at
Nside 16, and its 2018 best-fit spectra, which have lensing B modes and no tensors. The errors are exact for a
Gaussian sky, and simulations check them. Each pseudo-C_l estimator is tried with several tapers.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import lowl_hpc

MASK = "mask_T100_QU_galactic_HFI_ns0016_coswin_thresh0.9.fits"
BEAM = "beam_440T_coswinP_pixwin16.fits"
THEORY = "COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"

NSIDE, LMAX = 16, 47
NOISE_UK_ARCMIN = 2.0
BINS = np.array([2, 5, 9, 14, 20, 26])
TAPERS_DEG = {"pseudo-C_l": (0, 10, 20), "pure B": (15, 20, 30)}
CHECKS = "   simulated/exact   bias/σ   analytic/exact"


def read_theory(path):
    ell, tt, te, ee, bb = np.loadtxt(path, skiprows=1, max_rows=LMAX - 1, usecols=range(5), unpack=True)
    cl = np.zeros((6, LMAX + 1))
    cl[:4, 2:] = np.array([tt, ee, bb, te]) * 2 * np.pi / (ell * (ell + 1))
    return cl


def all_estimators(data, theory, comm):
    """(family, taper, estimator, its covariance). All of them solve for EE and BB together."""
    bands = {"spectra": ["EE", "BB"], "bins": BINS, "flat": "cl", "comm": comm}
    for family, widths in TAPERS_DEG.items():
        for width in widths:
            pure = "B" if family == "pure B" else ""
            estimator = lowl_hpc.pseudo_estimator(data, theory, apodize_deg=width, pure=pure, **bands)
            yield family, width, estimator, estimator.covariance("exact")
    estimator = lowl_hpc.qml_estimator(data, theory, **bands)
    yield "QML", 0, estimator, estimator.covariance


def draw(path, results, mode_counting, signal):
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes, centres = figure.subplots(), (BINS[:-1] + BINS[1:] - 1) / 2
    for colour, family in enumerate([*TAPERS_DEG, "QML"]):
        widths, exact, simulated = (np.array(column) for column in zip(*results[family], strict=True))
        best = exact.argmin(axis=0), np.arange(len(centres))
        axes.plot(centres, exact[best], color=f"C{colour}", label=family + ", best taper" * (len(widths) > 1))
        axes.plot(centres, simulated[best], "o", color=f"C{colour}", markersize=4)
    axes.plot(centres, mode_counting, "k--", linewidth=1, label="mode counting")
    axes.plot(centres, signal, ":", color="grey", label="lensing BB")
    axes.set(xlabel="$\\ell$", ylabel="error on $C_\\ell^{BB}$ (µK²)", yscale="log")
    axes.set_title(f"Planck HFI mask, {NOISE_UK_ARCMIN:g} µK·arcmin; lines exact, points simulated", fontsize=10)
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--simulations", type=int, default=1000)
    arguments, comm = parser.parse_args(), MPI.COMM_WORLD
    warnings.filterwarnings("ignore", "the analytic covariance is rough")  # the table says how rough

    mask, theory = hp.read_map(arguments.data / MASK, field=1), read_theory(arguments.data / THEORY)
    beam = hp.read_cl(arguments.data / BEAM)[1, : LMAX + 1]
    rms = NOISE_UK_ARCMIN / hp.nside2resol(NSIDE, arcmin=True)
    data = lowl_hpc.DataSet.from_arrays(nside=NSIDE, fields="QU", beam=beam, mask_p=mask, noise_rms=rms)
    maps = lowl_hpc.simulate(data, theory, arguments.simulations, comm=comm)

    bands = [np.arange(start, stop) for start, stop in itertools.pairwise(BINS)]
    total = [theory[2, ell] + np.radians(NOISE_UK_ARCMIN / 60) ** 2 / beam[ell] ** 2 for ell in bands]
    information = [np.sum((2 * ell + 1) * mask.mean() / 2 / power**2) for ell, power in zip(bands, total, strict=True)]
    mode_counting = np.array(information) ** -0.5

    def row(title, values):
        return f"{title:<18}" + "".join(f"{value:>9.{2 if value < 100 else 0}f}" for value in values)

    results = {}
    lines = [f"Errors on C_l^BB in 1e-6 µK², on {mask.mean():.0%} of the sky"]
    lines.append(f"{'l':<18}" + "".join(f"{f'{ell[0]}-{ell[-1]}':>9}" for ell in bands) + CHECKS)
    for family, width, estimator, covariance in all_estimators(data, theory, comm):
        exact, estimates = np.sqrt(np.diagonal(covariance))[len(bands) :], estimator.estimate(maps)[:, 1]
        simulated = estimates.std(axis=0, ddof=1)
        expected = np.sum(estimator.windows[1, :, :, : BINS[-1]] * theory[:, : BINS[-1]], axis=(1, 2))
        bias, ratio = np.abs(estimates.mean(axis=0) - expected) / exact, simulated / exact
        results.setdefault(family, []).append((width, exact, simulated))
        checks = f"{ratio.min():>10.2f} to {ratio.max():.2f}{bias.max():>9.3f}"
        if family in TAPERS_DEG:
            ratio = np.sqrt(np.diagonal(estimator.covariance("analytic")))[len(bands) :] / exact
            checks += f"{ratio.min():>9.2f} to {ratio.max():.2f}"
        lines.append(row(f"{family}, {width}°" if family in TAPERS_DEG else family, 1e6 * exact) + checks)
    lines.append(row("mode counting", 1e6 * mode_counting))
    if comm.rank == 0:
        arguments.out.mkdir(parents=True, exist_ok=True)
        (arguments.out / "b_mode_errors.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
        draw(arguments.out / "b_mode_errors.png", results, mode_counting, [theory[2, ell].mean() for ell in bands])
        print("\n".join(lines))


if __name__ == "__main__":
    main()
