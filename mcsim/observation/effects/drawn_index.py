"""A foreground whose spectral index is a new Gaussian random field in every sky.

Let z(p) be that field in units of its rms, and rho(theta) its correlation function. The foreground
in channel c is multiplied by M_c(z), which is nearly exp(x_c rms z) with x_c = ln(nu_c / pivot).
Expand any two functions of z in orthonormal Hermite polynomials, with the coefficients f_n and g_n.
By Mehler's formula, their mean product at two points is

    < f(z(p)) g(z(q)) > = sum over n of f_n g_n rho(theta)^n.

So the foreground's correlation function is multiplied by that sum for M_c and M_d. To second order
in the rms, this is the moment expansion of Azzoni et al. (2021).

The sky is not Gaussian. The added covariance assumes that the index varies on larger scales than
the foreground does. Around the point p, the spectrum between channels c and d is then its mean
times U_cd = M_c M_d / <M_c M_d>, and both parts of the term follow from the covariance of U.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy.special import factorial

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid
from mcsim.observation.effects.foregrounds import scaled
from mcsim.observation.stages import Layers, Measured, Skies, Stage, TwoPoint
from mcsim.sphere import quadrature, transforms
from mcsim.sphere.labels import TEB, Fields
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import mode_count, multiplicity, per_mode
from mcsim.sphere.quadrature import Nodes, Spins

REACH = 12  # M_c(z) is known for |z| up to this number
_LAST_ORDER = 14  # of the Hermite polynomials
_NEGLIGIBLE = 1e-4  # an order is left out of the term below this share of the first two orders
_HERMITE_NODES = 48
_T, _E, _B = range(len(TEB))


@dataclass(frozen=True)
class DrawnIndex(Stage):
    """A Gaussian change of a foreground's spectral index, which is drawn for each sky."""

    key: str
    name: str  # of the foreground
    spectrum: Array  # the C_L of the field z, whose variance is 1
    # For each channel, the Chebyshev coefficients of ln M_c as a function of z / REACH.
    log_factors: Mapping[str, Array]
    beams: Array  # each channel's beam times the pixel window, with shape (l, field)
    grid: Grid

    modulates: ClassVar[bool] = True

    def apply(self, layers: Layers, channel: str, skies: Skies) -> Layers:
        layer = layers[self.name]
        field = skies.once(self.key, lambda: self._field(skies, layer.modes.dtype))
        return layers | {self.name: layer.times(self._factor(channel, field))}

    def change(self, sky: TwoPoint) -> TwoPoint:
        factors = self._at_nodes(sky.fields)
        coefficients = _hermite_coefficients(factors)
        own = self._convolved(sky.spectra[self.name, self.name], coefficients)
        with_others = scaled(sky, self.name, np.ones([len(factors)] * 2), coefficients[0])
        return with_others.with_spectra({(self.name, self.name): own})

    def term(self, before: TwoPoint, later: Sequence[Stage], measured: Measured) -> Array:
        """Return the covariance that a random spectral index adds, if the index varies smoothly.

        The index multiplies the local spectra by a random field U, which is expanded in Hermite
        polynomials of the index. Let A_n be the sky's spectra times the nth coefficient, rho the
        index's correlation function, and W1 and W2 the band windows. Each n adds two parts:

        - The mean of U over the observed patch varies between skies. That adds (W1 A_n)(W2 A_n)'
          times the mean of rho^n over all pairs of points in the patch.
        - U varies within the patch. That adds Knox's covariance for the spectra A_n, spread over
          the multipoles that U couples.
        """
        after, fields = self.change(before), before.fields
        responses, spreading = list(self._responses(after, later)), self._spreading(after)
        # The axes are (estimator, n, l, field, field). Each estimator has its own mean modulation.
        seen = np.array(
            [
                [sum(sky.averaged(share).spectra.values()) for sky in responses]
                for share in measured.shares
            ]
        )
        # The foreground's fixed modulation acts as a further weight of the pixels.
        fixed = responses[0].modulations.get(self.name)
        amplitude = np.mean(list(fixed.values()), axis=0) if fixed else 1.0
        first, second = (weight * amplitude for weight in measured.weights)
        modulated = replace(measured, weights=(first, second))
        left, right = (
            side.map(lambda block: block @ spreading) for side in (measured.first, measured.second)
        )
        term = _knox(left, measured.second, seen.mean(axis=0), fields)
        term += _knox(measured.first, right, seen.mean(axis=0), fields)
        term /= 2 * modulated.sky_fraction
        rows, columns = np.array(fields.pairs).T
        variances = self._over_patches(modulated, len(responses))
        for variance, of_first, of_second in zip(variances, *seen[..., rows, columns], strict=True):
            changes = measured.first.apply(of_first.T), measured.second.apply(of_second.T)
            term += variance * np.multiply.outer(*changes)
        return term

    @property
    def _lmax(self) -> int:
        return len(self.spectrum) - 1

    def _field(self, skies: Skies, dtype: np.dtype) -> Array:
        """Draw maps of the index's change, in units of its rms, with shape (pixel, sky)."""
        deviates = skies.stream.branch(self.key).normals(mode_count(self._lmax), dtype)
        modes = deviates * per_mode(np.sqrt(self.spectrum)).astype(dtype)[:, None]
        maps = transforms.synthesis(backends.current().stack([modes], dtype), self.grid, spins=[0])
        return np.asarray(maps[0])

    def _factor(self, channel: str, field: Array) -> Array:
        """Return the factor by which a change of the index multiplies a channel's foreground.

        `field` holds the change of the index, in units of its rms.
        """
        coefficients = self.log_factors[channel].astype(field.dtype)
        return np.exp(chebyshev.chebval((field / REACH).clip(-1, 1), coefficients))

    def _at_nodes(self, fields: Fields) -> Array:
        """Return the factor on each channel's foreground, with shape (channel, node).

        Each node of the Gauss-Hermite rule is one value of the index's change, in units of its rms.
        """
        values, _ = hermite_e.hermegauss(_HERMITE_NODES)
        return np.array([self._factor(channel, values) for channel in fields.channels])

    @cached_property
    def _quadrature(self) -> list[tuple[Nodes, Array]]:
        """Groups of quadrature angles, each with powers of the index's correlation function.

        The powers 0, 1, 2 and so on are evaluated at the angles, with shape (power, angle).
        """
        sums = self.spectrum * multiplicity(self._lmax) / (4 * np.pi)
        orders = np.arange(_LAST_ORDER + 1)[:, None]
        return [
            (nodes, (sums @ nodes.wigner((0, 0), self._lmax)) ** orders)
            for nodes in quadrature.nodes(3 * self._lmax)
        ]

    def _convolved(self, spectra: Array, coefficients: Array) -> Array:
        """Return the foreground's mean spectra once its spectral index varies across the sky.

        `spectra` are those for a constant index. They and the result have no beam, and have the
        shape (l, field, field). `coefficients`, with shape (order, channel), is the Hermite
        expansion of the factor by which the index multiplies each channel's foreground.
        """
        beams, count = self.beams[:, :, None] * self.beams[:, None], coefficients.shape[1]
        products = coefficients[:, :, None] * coefficients[:, None]
        shape = len(spectra), count, len(TEB), count, len(TEB)
        # The axes are (kind, kind, l, channel, channel), where a kind is T, E or B.
        given = (spectra * beams).reshape(shape).transpose(2, 4, 0, 1, 3)

        def multiplied(spins: Spins, power: Array) -> Array:
            """Return the spectra `power` after the varying index has coupled their multipoles.

            Their correlation function, for these `spins`, is multiplied by the correlation function
            of the factors that the index puts on the two channels.
            """
            total, sums = np.zeros(power.shape), power * multiplicity(self._lmax)[:, None, None]
            for nodes, powers_of_rho in self._quadrature if power.any() else ():
                wigner = nodes.wigner(spins, self._lmax)
                factors = np.tensordot(powers_of_rho * nodes.weights, products, (0, 0))
                total += np.tensordot(wigner, factors * np.tensordot(wigner, sums, (0, 0)), 1)
            return total

        result = np.zeros(given.shape)
        result[_T, _T] = multiplied((0, 0), given[_T, _T])
        for place in (_T, _E), (_T, _B), (_E, _T), (_B, _T):
            result[place] = multiplied((2, 0), given[place])
        for first, second, sign in ((_E, _E), (_B, _B), 1), ((_E, _B), (_B, _E), -1):
            plus = multiplied((2, 2), given[first] + sign * given[second])
            minus = multiplied((2, -2), given[first] - sign * given[second])
            result[first], result[second] = (plus + minus) / 2, sign * (plus - minus) / 2
        with_beams = result.transpose(2, 3, 0, 4, 1).reshape(spectra.shape)
        return np.divide(with_beams, beams, out=np.zeros(beams.shape), where=beams != 0)

    def _responses(self, after: TwoPoint, later: Sequence[Stage]) -> Iterator[TwoPoint]:
        """Yield the response of the sky's spectra to each Hermite polynomial of the index.

        The orders are 1, 2 and so on, until they are negligible. `after` is the sky's two-point
        function after this effect. The `later` effects are applied to each response.
        """
        of_one, of_pairs = self._fluctuations(after.fields)
        sizes = np.square(of_pairs).max(axis=(1, 2))
        for order in range(1 + np.flatnonzero(sizes >= _NEGLIGIBLE * sizes[:2].max())[-1]):
            sky = scaled(after, self.name, of_pairs[order], of_one[order])
            sky = reduce(lambda sky, stage: stage.change(sky), later, sky)
            own = {pair: spectra for pair, spectra in sky.spectra.items() if self.name in pair}
            yield replace(sky, spectra=own)

    def _fluctuations(self, fields: Fields) -> tuple[Array, Array]:
        """Return how the foreground's amplitude and spectra vary with the index, as Hermite series.

        Let M_c be the factor that the index puts on channel c. The results are the coefficients of
        M_c / <M_c> and of M_c M_d / <M_c M_d>, for the orders 1, 2 and so on.
        """
        factors = self._at_nodes(fields)
        of_one, of_pairs = map(_hermite_coefficients, (factors, factors[:, None] * factors))
        return of_one[1:] / of_one[0], of_pairs[1:] / of_pairs[0]

    def _spreading(self, sky: TwoPoint) -> Array:
        """Return the matrix S(l, l') that spreads Knox's covariance over neighbouring multipoles.

        The index multiplies the local spectra by a random field U. Like a mask, U couples the
        multipoles, with a kernel Xi(l, l'). So Knox's C_l² / (2l + 1) becomes Xi (C_l + C_l')² / 4,
        where C is the foreground's spectrum in `sky`. That is the symmetric part of
        S C_l'² / (2l' + 1), with S = Xi (2l' + 1) (1 + C_l/C_l') / 2. All channels use the kernel
        of the pair of channels whose U varies most.
        """
        _, of_pairs = self._fluctuations(sky.fields)
        shares = np.square(of_pairs).max(axis=(1, 2))
        kernel = np.zeros((self._lmax + 1,) * 2)
        for nodes, powers_of_rho in self._quadrature:
            correlation = shares @ powers_of_rho[1:] / (shares.sum() or 1)
            legendre = nodes.wigner((0, 0), self._lmax)
            kernel += legendre * (nodes.weights * correlation) @ legendre.T
        power = np.trace(sky.spectra[self.name, self.name], axis1=1, axis2=2)
        ratios = np.divide(power[:, None], power, out=np.zeros(kernel.shape), where=power > 0)
        return kernel * multiplicity(self._lmax) * (1 + ratios) / 2

    def _over_patches(self, measured: Measured, orders: int) -> Array:
        """Return the mean of rho^n over pairs of points, where rho is the index's correlation.

        The result has an entry for each n from 1 to `orders`. Each estimator's squared pixel
        weight applies to one point of each pair.
        """
        sums = measured.spectrum_of_weights(self._lmax) * multiplicity(self._lmax)
        means = [powers @ nodes.correlation((0, 0), sums) for nodes, powers in self._quadrature]
        return np.sum(means, axis=0)[1 : orders + 1]


def index_spectrum(slope: float, lmax: int) -> Array:
    """Return the C_L of a field of variance 1, which goes as L^slope for L from 2 to `lmax`."""
    spectrum = np.pad(np.arange(2.0, lmax + 1) ** slope, (2, 0))
    return spectrum * 4 * np.pi / (spectrum @ multiplicity(lmax))


def _hermite_coefficients(values: Array) -> Array:
    """Expand functions of a unit normal variable in the polynomials He_n / sqrt(n!).

    The last axis of `values` runs over the nodes of the Gauss-Hermite rule. In the result, that
    axis is gone, and a new first axis runs over n. The coefficient of n = 0 is the mean.
    """
    nodes, weights = hermite_e.hermegauss(_HERMITE_NODES)
    norms = np.sqrt(factorial(np.arange(_LAST_ORDER + 1)))
    polynomials = hermite_e.hermevander(nodes, _LAST_ORDER) / norms
    return np.moveaxis(values * (weights / weights.sum()) @ polynomials, -1, 0)


def _knox(first: BlockMatrix, second: BlockMatrix, skies: Array, fields: Fields) -> Array:
    """Return Knox's full-sky covariance of two sets of band powers, summed over several skies.

    `skies` holds the spectra, with shape (sky, l, field, field). The covariance of the spectra ab
    and cd is (C_ac C_bd + C_ad C_bc) / (2l + 1). The result has the shape (spectrum, band,
    spectrum, band).
    """
    with_power = set(np.flatnonzero(skies.any(axis=(0, 1, 2))))
    left, right = (
        [
            (row, *fields.pairs[column], block)
            for row, column, block in sorted(matrix.numbered(), key=lambda entry: entry[:2])
            if with_power.issuperset(fields.pairs[column])
        ]
        for matrix in (first, second)
    )
    total = np.zeros((len(first.rows), first.shape[0], len(second.rows), second.shape[0]))
    if not right:
        return total
    rows, c, d, blocks = map(np.array, zip(*right, strict=True))
    rows, starts = np.unique(rows, return_index=True)
    blocks = blocks / multiplicity(skies.shape[1] - 1)
    for row, a, b, block in left:
        products = skies[..., a, c] * skies[..., b, d] + skies[..., a, d] * skies[..., b, c]
        weighted = np.add.reduceat(blocks * products.sum(axis=0).T[:, None], starts)
        total[row][:, rows] += np.tensordot(block, weighted, (1, 2))
    return total
