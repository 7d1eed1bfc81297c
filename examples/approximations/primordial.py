"""Lensed spectra as a function of ln A_s and n_s."""

from dataclasses import dataclass

import numpy as np

PARAMETERS = ("A_s", "n_s")
AMPLITUDE, TILT = 2.1e-9, 0.9649
LMAX = 2048


@dataclass(frozen=True)
class Theory:
    """The true spectra (6, l), and their derivatives (2, 6, l) by ln A_s and n_s."""

    truth: np.ndarray
    slopes: np.ndarray

    def at(self, shifts):
        """The spectra at shifts (..., 2) from the truth, to first order: fits up to l = 2000 span about 1%."""
        return self.truth + np.tensordot(shifts, self.slopes, 1)

    def up_to(self, lmax):
        return Theory(self.truth[:, : lmax + 1], self.slopes[:, :, : lmax + 1])


def read_theory(folder, comm):
    """From one CAMB transfer function, whose result is kept in `folder`."""

    def read():
        path = folder / "theory.npz"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            np.savez(path, **vars(_from_camb()))
        return Theory(**np.load(path))

    return comm.on_root(read)


def _from_camb(step=0.01):
    import camb

    settings = camb.set_params(H0=67.36, ombh2=0.02237, omch2=0.12, mnu=0.06, tau=0.055, lmax=LMAX + 400)
    settings.NonLinear = camb.model.NonLinear_none
    transfer = camb.get_transfer_functions(settings)

    def spectra(shift):
        power = camb.InitialPowerLaw()
        power.set_params(As=AMPLITUDE * np.exp(shift[0]), ns=TILT + shift[1])
        transfer.power_spectra_from_transfer(power)
        return np.pad(transfer.get_lensed_scalar_cls(LMAX, CMB_unit="muK", raw_cl=True).T, ((0, 2), (0, 0)))

    return Theory(spectra([0, 0]), np.array([(spectra(s) - spectra(-s)) / (2 * step) for s in step * np.eye(2)]))
