"""The weights that combine several estimates of the same band powers with the least variance.

Stack the estimates in x, with the joint covariance V, and let A be as many identity matrices.
Efstathiou (2006, section 5) solves for H x with H = inverse(A' inverse(V) A) A' inverse(V). Inputs
that hardly differ make V nearly singular, so the same H is found here as

    H x = x_best - Cov(x_best, d) inverse(Cov(d, d)) d,

where x_best takes the best input in each band and d holds the others' differences from it.
Directions in which d hardly varies are dropped. The mean of d is zero, so H x is unbiased even
if V is wrong.
"""

import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import step
from mcsim.covariance import EXACT
from mcsim.estimators.bands import Layout
from mcsim.sphere.labels import Spectrum
from mcsim.sphere.matrix import BlockMatrix, Spectra, joined, total

_APPROXIMATE_FROM_ELL = 12  # below this an approximate covariance gives wild weights
_EIGENVALUE_CUT = {EXACT: 1e-6, "narrow_kernel": 1e-4}  # in units of the inputs' variance
_CUT_PER_ERROR = 10  # below this the weights would follow the noise of the probes

Join = Literal["where_better", "overwrite", "covariance"]


def shared_bands(one: Layout, other: Layout) -> int:
    """How many bands two layouts have in common, counted from the first."""
    if one.bands.flat_in != other.bands.flat_in:
        return 0
    same = [a == b for a, b in zip(one.bands.edges, other.bands.edges, strict=False)]
    return max([*same, False].index(False) - 1, 0)


@dataclass(frozen=True)
class Stack:
    """The inputs' band powers as one vector x, with their joint covariance."""

    layout: Layout  # of the hybrid
    names: tuple[str, ...]  # of the inputs, in their order in x
    inputs: Mapping[str, Layout]
    joint: Mapping[tuple[str, str], BlockMatrix]
    model: str  # that gave `joint`
    accuracy: float  # the error that probes leave in its sigmas
    low: str | None  # the QML input, which serves the lowest bands
    join: Join  # how it does
    withheld: Mapping[str, Array]  # the band powers of some inputs that a real map would lose

    def variance(self, name: str, spectra: Sequence[Spectrum], count: int) -> Array:
        """An input's variance in the first bands (spectrum, band); infinite where it has none."""
        shared = min(shared_bands(self.inputs[name], self.layout), count)
        variance = np.full((len(spectra), count), np.inf)
        own = self.joint[name, name].over(spectra, spectra).main_diagonal()
        variance[:, :shared] = own[:, :shared].clip(1e-300)
        return variance

    def is_withheld(self, name: str, spectra: Sequence[Spectrum]) -> Array:
        """An input's flags (spectrum, band) in the bands of the hybrid."""
        flags, own = np.zeros((len(spectra), len(self.layout.bands)), bool), self.inputs[name]
        shared = shared_bands(own, self.layout)
        for row, spectrum in zip(flags, spectra, strict=True):
            if name in self.withheld and spectrum in own.spectra:
                row[:shared] = self.withheld[name][own.spectra.index(spectrum), :shared]
        return flags

    def best_transition(self, low: str) -> int:
        """The last multipole that QML may serve.

        If QML overwrites the rest, it is the one for which the largest ratio of any band's variance
        to that of its best input is least. Otherwise it is the end of QML's last band.
        """
        count = shared_bands(self.inputs[low], self.layout)
        ends = self.layout.bands.ell_max[:count]
        if self.join != "overwrite":
            return int(ends[-1])
        spectra = [one for one in self.layout.spectra if one in self.inputs[low].spectra]
        others = [self.variance(name, spectra, count) for name in self.names if name != low]
        ratio = np.log(self.variance(low, spectra, count) / np.min(others, axis=0))
        if self.model != EXACT:
            untrusted = ends < _APPROXIMATE_FROM_ELL
            ratio[:, untrusted] = ratio[:, untrusted].clip(max=0)
        loss_with, loss_without = ratio.max(axis=0, initial=0), (-ratio).max(axis=0, initial=0)
        worst = [
            max(loss_with[:n].max(), loss_without[n:].max(initial=0)) for n in range(1, count + 1)
        ]
        return int(ends[count - 1 - np.argmin(worst[::-1])])

    def weights(self, spectra: Spectra, served: int) -> dict[str, BlockMatrix]:
        """Each input's part of H among these spectra, with QML serving so many bands."""
        names, bands, low = self.names, self.layout.bands, self.low
        sizes = [len(spectra) * len(self.inputs[name].bands) for name in names]
        covariance = np.block(
            [[self.joint[a, b].over(spectra, spectra).flat() for b in names] for a in names]
        )
        # For each input, spectrum and band of the hybrid: its place in x, and its variance.
        starts = np.cumsum([0, *sizes])
        first_bands = np.linspace(starts[:-1], starts[1:], len(spectra), endpoint=False, axis=1)
        place = first_bands.round().astype(int)[..., None] + np.arange(len(bands))
        variance = np.array([self.variance(name, spectra, len(bands)) for name in names])
        trusted = np.broadcast_to(
            (bands.ell_min >= _APPROXIMATE_FROM_ELL) | (self.model == EXACT), place.shape[1:]
        )

        from_low, qml = np.zeros(place.shape[1:], bool), names.index(low) if low else None
        if low:
            from_low[[s in self.inputs[low].spectra for s in spectra], :served] = True
            variance[qml, ~from_low] = np.inf
        # An input has no part in a band that it would lose on a real map, unless all of them would.
        withheld = np.array([self.is_withheld(name, spectra) for name in names])
        is_sound = (np.isfinite(variance) & ~withheld).any(axis=0)
        variance[withheld & is_sound] = np.inf
        replaces = bool(low) and self.join != "covariance"
        if low:
            from_low &= np.isfinite(variance[qml])
            if self.join == "where_better":
                from_low &= (variance.argmin(axis=0) == qml) | ~trusted
            variance[qml, ~from_low | replaces] = np.inf
        best = variance.argmin(axis=0)
        if low and not replaces:
            best[from_low & ~trusted] = qml
        base = np.take_along_axis(place, best[None], axis=0)[0]

        def regressed(usable: Array) -> Array:
            differing = usable & (place != base) & trusted
            minus = np.broadcast_to(base, place.shape)[differing]
            cut = max(_EIGENVALUE_CUT[self.model], _CUT_PER_ERROR * self.accuracy)
            return _regress(covariance, base.ravel(), place[differing], minus, cut)

        weights = regressed(np.isfinite(variance) & is_sound)
        if not is_sound.all():
            weights[~is_sound.ravel()] = regressed(np.isfinite(variance))[~is_sound.ravel()]
        if replaces:
            weights[from_low.ravel()] = 0
            weights[np.flatnonzero(from_low), place[qml][from_low]] = 1
        shape = len(spectra), len(bands), len(spectra), -1
        return {
            name: BlockMatrix.from_dense(part.reshape(shape), spectra, spectra)
            for name, part in zip(names, np.split(weights, starts[1:-1], axis=1), strict=True)
        }


@step("hybrid weights", version=1, shapes_samples=False)
def solve(
    stack: Stack, windows: Sequence[BlockMatrix], transition: int | None, together: bool
) -> Arrays:
    """H, packed by the number of each input, and the hybrid's windows from the inputs' own.

    With `together` all spectra of a pair of channels are combined at once, and otherwise each with
    its own kind alone.
    """
    spectra = stack.layout.spectra
    transition = transition or (stack.best_transition(stack.low) if stack.low else 0)
    served = int(np.sum(stack.layout.bands.ell_max <= transition))
    key = operator.attrgetter("channels" if together else "name")
    sets = [tuple(some) for _, some in itertools.groupby(spectra, key)]
    parts = [stack.weights(some, served) for some in sets]
    weights = [
        joined((part[name] for part in parts), spectra, stack.inputs[name].spectra)
        for name in stack.names
    ]
    if stack.low and stack.join == "where_better":
        blocks = weights[stack.names.index(stack.low)].blocks.values()
        used = (stack.layout.bands.ell_max[block.any(axis=1)] for block in blocks)
        transition = max((int(ends.max(initial=0)) for ends in used), default=0)
    solved = total(h @ own for h, own in zip(weights, windows, strict=True)).pack("windows ")
    for number, matrix in enumerate(weights):
        solved |= matrix.pack(f"{number} ")
    return solved | {"transition": np.array(transition)}


def _regress(covariance: Array, base: Array, plus: Array, minus: Array, cut: float) -> Array:
    """The rows H of x[base] - B d, for d = x[plus] - x[minus] and the B of least variance."""
    scale = 1 / np.sqrt(covariance.diagonal()[plus] + covariance.diagonal()[minus]).clip(1e-150)
    with_d = (covariance[:, plus] - covariance[:, minus]) * scale
    values, vectors = np.linalg.eigh((with_d[plus] - with_d[minus]) * scale[:, None])
    values, vectors = values[values > cut], vectors[:, values > cut]
    slopes = (with_d[base] @ vectors / values) @ vectors.T * scale
    weights = np.zeros((len(covariance), len(base)))
    weights[base, np.arange(len(base))] = 1
    np.subtract.at(weights, plus, slopes.T)
    np.add.at(weights, minus, slopes.T)
    return weights.T
