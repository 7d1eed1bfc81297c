"""Posteriors of ln A_s and n_s for many simulations at once, and what they say of a likelihood."""

from dataclasses import dataclass

import numpy as np
from primordial import PARAMETERS


def fisher_axes(likelihood, theory):
    """Shifts (2, 2) of the parameters that are independent and of 1 σ, from the mean curvature of ln L."""
    steps = 1e-3 * np.array([[1, 0], [0, 1], [1, 1]])
    values = likelihood.loglike(theory.at(np.concatenate([steps, -steps, [[0, 0]]]))).mean(axis=1)
    first, second, both = (2 * values[-1] - values[:3] - values[3:6]) / 1e-6
    mixed = (both - first - second) / 2
    return np.linalg.cholesky(np.linalg.inv([[first, mixed], [mixed, second]])).T


@dataclass(frozen=True)
class Fits:
    """Each simulation's posterior mean (as a shift from the truth) and width, (simulations, 2), and least χ²."""

    mean: np.ndarray
    sigma: np.ndarray
    chi2: np.ndarray

    @classmethod
    def of(cls, likelihood, theory, axes, reach, comm=None):
        """With flat priors, on a grid out to `reach` along both `axes`. Steps of 1 σ sum a Gaussian to 1e-8."""
        ticks = np.arange(-reach, reach + 1)
        points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
        points = points[np.hypot(*points.T) <= reach]
        shifts = points @ axes
        loglike = likelihood.loglike(theory.at(shifts), comm=comm)
        weights = np.exp(loglike - loglike.max(axis=0))
        weights /= weights.sum(axis=0)
        if weights[np.hypot(*points.T) > reach - 1].sum(axis=0).max() > 1e-2:
            raise SystemExit(f"a posterior of {likelihood.method} runs off the grid")
        mean = weights.T @ shifts
        # The peak between the grid's points: a Gaussian in two parameters lies 1 above its mean ln L.
        best = np.sum(weights * np.where(weights > 0, loglike, 0), axis=0) + 1
        return cls(mean, np.sqrt(weights.T @ shifts**2 - mean**2), -2 * best)

    @property
    def pulls(self):
        return self.mean / self.sigma


def report(fits, reference):
    """A Markdown table of the mean and scatter of (fit - truth) / σ, and of each fit beside those of `reference`."""
    base = fits[reference]
    count = len(base.mean)
    titles = ["bias / σ", "scatter / σ", "σ / reference", "(fit - reference) / σ"]
    lines = [
        f"{count} simulations: each bias is ± {count**-0.5:.3f}, each scatter ± {(2 * count) ** -0.5:.3f}.",
        f"Each pair is {', '.join(PARAMETERS)}. The reference is {reference}, "
        f"with σ(ln A_s) = {base.sigma[:, 0].mean():.3g} and σ(n_s) = {base.sigma[:, 1].mean():.3g}.",
        "",
        f"| likelihood | {' | '.join(titles)} |",
        "| --- " * (len(titles) + 1) + "|",
    ]
    for name, fit in fits.items():
        columns = [
            (fit.pulls.mean(axis=0), "+.2f"),
            (fit.pulls.std(axis=0), ".3f"),
            ((fit.sigma / base.sigma).mean(axis=0), ".3f"),
            (((fit.mean - base.mean) / base.sigma).mean(axis=0), "+.3f"),
        ]
        cells = [", ".join(format(value, style) for value in values) for values, style in columns]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def plot_pulls(fits, path, columns, limit):
    from matplotlib.figure import Figure

    rows = -(-len(fits) // columns)
    figure = Figure(figsize=(2.3 * columns + 0.4, 2.4 * rows + 0.3), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for panel, (name, fit) in zip(panels.flat, fits.items(), strict=False):
        panel.plot(*fit.pulls.T, ".", color="0.6", markersize=1.5)
        panel.plot(0, 0, "o", color="tab:blue", markersize=9, markerfacecolor="none", label="truth")
        panel.plot(*fit.pulls.mean(axis=0), "s", color="tab:red", markersize=4, label="mean")
        panel.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
        panel.set_title(name, fontsize=9)
    panels[0, 0].legend(fontsize=8, loc="upper left")
    figure.supxlabel("$A_s$: (fit − truth) / σ", fontsize=10)
    figure.supylabel("$n_s$: (fit − truth) / σ", fontsize=10)
    figure.savefig(path, dpi=85)


def wrong_fiducials(theory, axes):
    """Spectra 10 σ low in both parameters, and spectra that are 15% low."""
    return {"10 σ off": theory.at(-10 * np.linalg.norm(axes, axis=0)), "15% low": 0.85 * theory.truth}
