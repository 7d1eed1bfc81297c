"""Pseudo-C_l by dense algebra, straight from the definitions. It shares no code with the engine."""

import numpy as np

from tests.support import plain


def operator(data, lmax, weights=1.0):
    """{(field, l): (2l + 1, n)}: data vectors to pseudo-a_lm, after a weighted fit of the templates."""
    kept = data.footprint
    weight_t, weight_p = np.broadcast_to(weights, (2, kept.npix))
    weight = np.concatenate([weight_t[kept.pixels_t], weight_p[kept.pixels_p], weight_p[kept.pixels_p]])
    cleaning = np.diag(weight)
    if data.templates.size:
        weighted = weight[:, None] * data.templates
        cleaning = cleaning - weighted @ np.linalg.pinv(weighted) @ cleaning
    cleaning = cleaning * 4 * np.pi / kept.npix
    return {
        key: np.concatenate([t[kept.pixels_t], q[kept.pixels_p], u[kept.pixels_p]]).T @ cleaning
        for key, (t, q, u) in plain.harmonics(kept.nside, lmax).items()
    }


def quadratic_form(first, second, name, ell):
    """E such that the pseudo-spectrum `name` at `ell` is d₁ᵀ E d₂."""
    return first[name[0], ell].T @ second[name[1], ell] / (2 * ell + 1)


def mean_estimate(estimator, sets, cl):
    """The exact ensemble mean: the estimates are quadratic, so a root of the covariance stands for all skies."""
    covariance = joint_covariance(sets, cl)
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (scale[:, None] * vectors * np.sqrt(np.maximum(values, 0) * len(values))).T
    parts = np.split(root, np.cumsum([data.footprint.size for data in sets])[:-1], axis=1)
    maps = [data.footprint.unpack(part) for data, part in zip(sets, parts, strict=True)]
    return estimator.estimate(*maps).mean(axis=0)


def joint_covariance(sets, cl):
    """Of the data vectors of channels that share a sky, each with its own noise."""
    return np.block([[plain.signal(a, cl, b) + (plain.noise(a) if a is b else 0) for b in sets] for a in sets])


def master(sets, lmax, sky_lmax, weights=1.0):
    """The forms E (spectra, l from 2, n₁, n₂) of MASTER in single multipoles, by inverting the exact response."""
    first, second = operator(sets[0], lmax, weights), operator(sets[-1], lmax, weights)
    modes, ells = sets[0].footprint.modes, range(2, lmax + 1)
    keys = [(x + y, ell) for x in modes for y in modes for ell in ells]
    forms = np.array([quadratic_form(first, second, *key) for key in keys])
    signals = np.array(
        [
            plain.basis(sets[0], name[0], ell, sky_lmax) @ plain.basis(sets[-1], name[1], ell, sky_lmax).T
            for name, ell in keys
        ]
    )
    flat = forms.reshape(len(keys), -1)
    solved = np.linalg.solve(flat @ signals.reshape(len(keys), -1).T, flat).reshape(
        len(modes), len(modes), len(ells), -1
    )
    solved = (solved + solved.swapaxes(0, 1)) / 2
    names = [name for name in plain.SPECTRA if set(name) <= set(modes)]
    chosen = [solved[modes.index(name[0]), modes.index(name[1])] for name in names]
    return np.reshape(chosen, (len(names), len(ells), *forms.shape[1:]))


def gaussian_covariance(forms, covariance):
    """Of the quadratic forms (count, n, n) of a Gaussian vector."""
    products = (forms + forms.mT) / 2 @ covariance
    return 2 * products.reshape(len(forms), -1) @ products.mT.reshape(len(forms), -1).T
