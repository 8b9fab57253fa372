"""Lensing of the CMB, to first order or by remapping, with its mean and its covariance term.

The fields that are lensed, and the potential phi, are cut off above a multipole L. A Gaussian B
field, called the remainder, supplies the BB that this cut leaves out. The sky is lensed on a
separate Gauss-Legendre grid, because E would alias into B on the campaign's own pixels.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.observation.effects import lensed_spectra
from mcsim.observation.sky.components import CMB, draw_modes
from mcsim.observation.sky.theory import cholesky
from mcsim.observation.stages import Layer, Layers, Measured, Skies, Stage, TwoPoint
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, remapping
from mcsim.sphere.labels import BB, EB, EE, TB, TE, TEB, TT, B, E, Spectrum, T
from mcsim.sphere.matrix import BlockMatrix

KEY = "sky.lensing"

_BATCH = 16  # skies that are lensed together to first order, as the compiled code needs
_MOST_MODES_IN_A_BATCH = 1601**2  # in single precision, where a batch then takes about 2 GB
_HIGHEST_SUPER_SAMPLE_ELL = 512  # finer lenses average out over any patch that mcsim can analyse
_OF_T_AND_E = TT, EE, TE


def batch_width(band_limit: int, dtype: np.dtype) -> int:
    """Return how many skies first-order lensing handles at once, for fields up to `band_limit`."""
    size = modes.mode_count(band_limit) * dtype.itemsize / 4
    return _BATCH if size <= _MOST_MODES_IN_A_BATCH else 1


@dataclass(frozen=True)
class Lensing(Stage):
    """Replaces the CMB by a lensed sky plus a Gaussian sky that is not lensed.

    Attributes
    ----------
    remaps
        Whether T, E and B are remapped. If not, only the B of first order in phi is lensed.
    source
        The C_l of the T and E that are deflected, with shape (6, L + 1). They hold no tensors,
        unless the spectra come from a file.
    potential
        The C_L of phi, with shape (L + 1,).
    a_lens
        The factor on the power of the B that lensing makes.
    lensed
        The mean C_l of the lensed part of the sky, with shape (6, lmax + 1).
    gaussian
        For each random stream, the matrices (l, field, field) that turn its unit normal deviates
        into the part of the sky that is not lensed.
    """

    remaps: bool
    source: Array
    potential: Array
    a_lens: float
    lensed: Array
    gaussian: Mapping[str, Array]
    key: str = KEY

    @property
    def lmax(self) -> int:
        """The last multipole of the simulated sky."""
        return self.lensed.shape[1] - 1

    @property
    def band_limit(self) -> int:
        """L, the last multipole of the potential and of the fields that it deflects."""
        return len(self.potential) - 1

    @cached_property
    def mean(self) -> Array:
        """The mean C_l of the whole CMB, with shape (l, field, field)."""
        return TEB.matrices(self.lensed) + sum(root @ root.mT for root in self.gaussian.values())

    def apply(self, layers: Layers, channel: str, skies: Skies) -> Layers:
        dtype = np.dtype(layers[CMB].modes.dtype)
        sky = skies.once(self.key, partial(self._draw, skies, dtype))
        return layers | {CMB: Layer(backends.current().stack(sky, dtype))}  # a copy

    def change(self, sky: TwoPoint) -> TwoPoint:
        return sky.with_spectra({(CMB, CMB): _in_every_channel(self.mean, sky)})

    def term(self, before: TwoPoint, later: Sequence[Stage], measured: Measured) -> Array:
        """Return the non-Gaussian covariance that lensing adds to the band powers.

        It is W1 N W2' / f plus the super-sample covariance. W1 and W2 are the band windows, f is
        the effective sky fraction, and N is the covariance of the full sky's spectra. The main
        parts of N come from the cosmic variance of phi and of E (Benoit-Lévy, Smith and Hu 2012):

            N = sum over X = phi, E and over L of (dC / dC_L^X) 2 (C_L^X)² / (2L + 1) (dC / dC_L^X)'
        """
        responses = _responses(before, later)
        sides = measured.first, measured.second
        first, second = (_windows_on_cmb(side, responses) for side in sides)
        local = _total(left @ right.T for left, right in self._factors(first, second))
        term = local / measured.sky_fraction + self._super_sample(first, second, measured)
        return term.reshape([size for side in sides for size in (len(side.rows), side.shape[0])])

    # Drawing skies

    def _draw(self, skies: Skies, dtype: np.dtype) -> Array:
        """Return the T, E and B modes of a batch of skies. The lensing is done on the CPU."""
        sky = draw_modes(self.gaussian, skies.stream, self.lmax, dtype)
        lensed = np.zeros((len(TEB) if self.remaps else 1, *sky.shape[1:]), dtype)
        indices = skies.stream.indices
        is_single = self.remaps or len(indices) == 1
        width = 1 if is_single else batch_width(self.band_limit, dtype)
        with backends.using(backends.default()):
            for start in sorted({indices[place] // width * width for place in skies.wanted}):
                stream = replace(skies.stream, indices=range(start, start + width))
                group = self._lensed_modes(stream, dtype)
                low, high = max(start, indices.start), min(start + width, indices.stop)
                places = slice(low - indices.start, high - indices.start)
                lensed[..., places] = group[..., low - start : high - start]
        lensed[-1] *= math.sqrt(self.a_lens)
        return backends.current().add(sky, [None] * (len(TEB) - len(lensed)) + list(lensed))

    def _lensed_modes(self, stream: Stream, dtype: np.dtype) -> Array:
        """Return the remapped T, E and B of one sky, or the first-order B of a few skies.

        The unlensed T and E use the same random numbers as the CMB of a run without lensing. So the
        skies of the two runs can be compared one by one.
        """
        keys = [*stream.branch(CMB).mode_keys[:2], stream.branch(self.key).branch("phi").key]
        count = modes.mode_count(self.band_limit)
        deviates = backends.current().normals(keys, stream.indices, count, dtype)
        t_e_phi = modes.mix(self._roots, deviates)
        if self.remaps:
            return remapping.remapped(t_e_phi[..., 0], self.lmax)[..., None]
        return backends.current().gradient_product(t_e_phi[1:], self.lmax)[1:]

    @cached_property
    def _roots(self) -> Array:
        """The matrices (l, 3, 3) that turn unit normal deviates into T, E and phi."""
        roots = cholesky(TEB.matrices(self.source))
        roots[:, -1, -1] = np.sqrt(self.potential)
        return roots

    # The covariance

    def _factors(
        self, first: Mapping[Spectrum, Array], second: Mapping[Spectrum, Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of matrices (X, Y) whose products X Y' add up to lensing's added covariance.

        That covariance is for band powers on the full sky. `first` and `second` are the two
        estimators' band windows on each spectrum of the CMB.
        """
        sides, variance = (first, second), 2 / modes.multiplicity(self.band_limit)
        left, right = (
            _total(side[spectrum] @ values for spectrum, values in self._by_potential.items())
            for side in sides
        )
        yield left * variance * self.potential**2, right

        of_e = self.source[TEB.row(*EE)]
        through_b = [self.a_lens * side[BB] @ self._e_to_b.derivative for side in sides]
        yield through_b[0] * variance * of_e**2, through_b[1]

        # The deflected E is also measured, because the sky's T and E have its random numbers.
        # `with_e` holds their cross-spectra with it, and Cov(EE, XY) is 2 C^EX C^EY / (2l + 1).
        shared = min(self.lmax, self.band_limit) + 1
        roots = self._roots if self.remaps else self.gaussian[CMB]
        crossed = roots[:shared] @ self._roots[:shared].mT
        with_e = {field: crossed[:, TEB.index(field), TEB.index(E)] for field in (T, E)}
        knox = {
            pair: variance[:shared] * with_e[pair.first] * with_e[pair.second]
            for pair in _OF_T_AND_E
        }
        direct = [_total(side[pair][:, :shared] * knox[pair] for pair in knox) for side in sides]
        yield through_b[0][:, :shared], direct[1]
        yield direct[0], through_b[1][:, :shared]

        left, right = (
            _total(side[pair][:, :shared] * with_e[pair.first] for pair in (TB, EB))
            for side in sides
        )
        yield self.a_lens * left @ self._e_to_b.exchange[:shared, :shared], right

    @cached_property
    def _by_potential(self) -> dict[Spectrum, Array]:
        """The derivative of each lensed spectrum by the potential's C_L, with shape (l, L)."""
        derivatives = dict(lensed_spectra.by_potential(self.source, self.potential, self.lmax))
        of_bb = {BB: self.a_lens * derivatives[BB]}
        return derivatives | of_bb if self.remaps else of_bb

    @cached_property
    def _e_to_b(self) -> lensed_spectra.EToB:
        return lensed_spectra.e_to_b(self.potential, self.lmax)

    def _super_sample(
        self, first: Mapping[Spectrum, Array], second: Mapping[Spectrum, Array], measured: Measured
    ) -> Array | float:
        """Return the covariance that comes from the mean convergence kappa of the observed patch.

        Kappa magnifies the patch. That changes the band powers by kappa W [d(l² C) / d ln l] / l²,
        where W is the band window (Manzotti et al. 2014). The result is zero for first-order
        lensing, which does not change T and E.
        """
        if not self.remaps:
            return 0.0
        top = min(self.band_limit, self.lmax, _HIGHEST_SUPER_SAMPLE_ELL)
        ell = np.arange(top + 1)
        convergence = (ell * (ell + 1) / 2) ** 2 * self.potential[: top + 1]
        of_weights = measured.spectrum_of_weights(top)
        variance = (2 * ell + 1) * convergence @ of_weights / (4 * np.pi) ** 2
        ell = np.arange(2, self.lmax + 1)
        slopes = np.zeros_like(self.lensed)
        if len(ell) > 1:
            slopes[:, 2:] = np.gradient(ell**2 * self.lensed[:, 2:], axis=1) / ell
        left, right = (
            _total(side[spectrum] @ slopes[TEB.row(*spectrum)] for spectrum in side)
            for side in (first, second)
        )
        return variance * np.outer(left, right)


def lensed_part(source: Array, potential: Array, lmax: int, a_lens: float, remaps: bool) -> Array:
    """Return the mean C_l of the part of the sky that is lensed, with shape (6, lmax + 1)."""
    change = lensed_spectra.mean_change(source, potential, lmax, to_all_orders=remaps)
    lensed = TEB.only([BB], a_lens * change.clip(0))
    if remaps:
        shared = min(lmax, len(potential) - 1) + 1
        lensed += TEB.only(_OF_T_AND_E, change)
        lensed[:, :shared] += source[:, :shared]
    return lensed


def gaussian_part(theory: Array, tensors: Array, b_power: Array, remapped: int) -> dict[str, Array]:
    """Return the matrices that turn unit normal deviates into the part of the CMB not lensed.

    There is one array of matrices for each stream of random numbers. Most of this part uses the
    stream of the ideal CMB. At the remapped multipoles, the lensed sky already uses that stream
    for T and E, so the T and E of the tensor modes get a second stream.

    Parameters
    ----------
    theory, tensors : ndarray, shape (6, lmax + 1)
        The C_l of the ideal CMB, and of the tensor modes in it.
    b_power : ndarray, shape (lmax + 1,)
        The C_l of the Gaussian B, which holds the tensors and any BB that the lensing omits.
    remapped : int
        How many multipoles of T and E are remapped, from l = 0. Above them, T and E are those of
        the ideal CMB, and keep their correlations with B.
    """
    roots, b = cholesky(TEB.matrices(theory)), TEB.index(B)
    of_tensors = cholesky(TEB.matrices(TEB.only(_OF_T_AND_E, tensors)))
    roots[:remapped], of_tensors[remapped:] = 0, 0
    roots[:, b, b] = np.sqrt((b_power - np.sum(roots[:, b, :b] ** 2, axis=1)).clip(0))
    return {CMB: roots} | ({f"{KEY}/not lensed": of_tensors} if of_tensors.any() else {})


def _total(arrays: Iterable[Array]) -> Array:
    return reduce(np.add, arrays)


def _in_every_channel(matrices: Array, sky: TwoPoint) -> Array:
    """Return the CMB's C_l between the fields of all channels, from those of one channel."""
    count = len(sky.fields.channels)
    return np.tile(matrices, (1, count, count))


def _responses(before: TwoPoint, later: Sequence[Stage]) -> dict[Spectrum, Array]:
    """Return the derivatives of all the channels' spectra by each of the CMB's six spectra.

    Each has the shape (spectrum, l). The `later` effects, such as an error of the gain, are linear
    in the CMB's spectra and do not mix multipoles. So each derivative is found by applying those
    effects to a spectrum of ones.
    """
    ones = np.ones((len(TEB.spectra), len(before.spectra[CMB, CMB])))

    def observed(spectra: Array) -> Array:
        sky = before.with_spectra({(CMB, CMB): _in_every_channel(TEB.matrices(spectra), before)})
        for stage in later:
            sky = stage.change(sky)
        return sky.isotropic

    without_cmb = observed(0 * ones)
    return {
        spectrum: observed(TEB.only([spectrum], ones)) - without_cmb for spectrum in TEB.spectra
    }


def _windows_on_cmb(
    band_windows: BlockMatrix, responses: Mapping[Spectrum, Array]
) -> dict[Spectrum, Array]:
    """Return the band powers' derivatives by each CMB spectrum, with shape (band power, l)."""
    shape = len(band_windows.rows), *band_windows.shape
    result = {spectrum: np.zeros(shape) for spectrum in responses}
    for row, column, block in band_windows.numbered():
        for spectrum, response in responses.items():
            if response[column].any():
                result[spectrum][row] += block * response[column]
    return {spectrum: values.reshape(-1, shape[-1]) for spectrum, values in result.items()}
