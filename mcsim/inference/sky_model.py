"""The sky's spectra as a function of some parameters, for many values of them at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.observation.sky import foregrounds, theory
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import BB, EE, NINE, SPECTRA, TEB, TT, Fields, Spectrum
from mcsim.sphere.modes import dl_factor

SCALED = ("TT", "EE", "BB", "TE")  # a parameter of such a name multiplies that spectrum of the CMB
KINDS = ("tt", "ee", "bb")
_AS_NINE = TEB.rows(NINE)
_BOUNDS = {"tau": theory.DEPTHS, "correlation": (-1, 1), "temperature_k": (2, 1000)}
_BOUNDS |= dict.fromkeys(["beta", *(f"alpha_{kind}" for kind in KINDS)], (-10, 10))

Term = tuple[Array, Array]  # factors (point, channel, channel), and spectra (point, nine, l)


def prior_of(name: str) -> tuple[float, float]:
    """The ends of a parameter's flat prior. An amplitude may be negative, so none is biased."""
    return _BOUNDS.get(name.split(".")[-1], (-np.inf, np.inf))


@dataclass(frozen=True)
class SkyModel:
    """A point is a value for each of `names`. At `truth` the spectra are the campaign's."""

    names: tuple[str, ...]
    stated: Mapping[str, float]  # every parameter, as the skies have it
    fields: Fields
    cmb: Array  # (spectrum, l)
    tensors: Array  # for r = 1
    lensing: Array  # (l,): the BB of a_lens = 1
    tables: Mapping[str, Array]  # the spectra of the foregrounds that are no power laws
    passbands: Sequence[Passband]  # of each channel, if there are foregrounds

    @classmethod
    def with_r_alone(cls, fields: Fields, cmb: Array, tensors: Array, r: float) -> "SkyModel":
        """Return the model of a sky with no foregrounds, in which only r is free."""
        stated = {"r": r, "a_lens": 1.0, "tau": theory.PLANCK_DEPTH}
        return cls(("r",), stated, fields, cmb, tensors, np.zeros(cmb.shape[1]), {}, [])

    @property
    def is_linear(self) -> bool:
        """Whether the spectra are linear in all the free parameters together."""
        return set(self.names) <= {"r", "a_lens"} or set(self.names) <= set(SCALED)

    @cached_property
    def truth(self) -> Array:
        return np.array([self.stated[name] for name in self.names], float)

    @cached_property
    def bounds(self) -> Array:
        """The ends of the priors, as (lowest and highest, parameter)."""
        return np.transpose([prior_of(name) for name in self.names])

    def spectra(self, points: Array) -> Array:
        """The raw C_l (point, spectrum, l) between all the fields."""
        first, second = np.array(self.fields.pairs).T // len(TEB)
        plain = [NINE.index(one.plain) for one in self.fields.spectra]
        terms = (
            factors[:, first, second, None] * nine[:, plain] for factors, nine in self.terms(points)
        )
        return sum(terms, np.zeros((len(points), len(plain), 1)))

    def terms(self, points: Array) -> Iterator[Term]:
        """The spectra are the sum of these products. An axis of points may have the length 1."""
        values = {name: np.array([[value]]) for name, value in self.stated.items()}
        values |= dict(zip(self.names, points.T[..., None], strict=True))
        yield np.ones((1, *[len(self.fields.channels)] * 2)), self._cmb(values)[:, _AS_NINE]
        present = [name for name in ("dust", "synchrotron") if f"{name}.beta" in values]
        scalings = [self._scalings(name, values) for name in present]
        spectra = [self._foreground(name, values) for name in present]
        for own, six in zip(scalings, spectra, strict=True):
            yield own[:, :, None] * own[:, None], six[:, _AS_NINE]
        if len(present) == 2 and values["correlation"].any():
            first, second = map(_roots, spectra)
            for order, matrices in (1, first @ second.mT), (-1, second @ first.mT):
                one, other = scalings[::order]
                nine = np.stack(
                    [matrices[..., TEB.index(a), TEB.index(b)] for a, b in NINE], axis=1
                )
                yield values["correlation"][..., None] * one[:, :, None] * other[:, None], nine

    def _cmb(self, values: Mapping[str, Array]) -> Array:
        r, a_lens, tau = (values[name][..., None] for name in ("r", "a_lens", "tau"))
        lensing = TEB.table({BB: self.lensing})
        total = (
            self.cmb
            + (r - self.stated["r"]) * self.tensors
            + (a_lens - self.stated["a_lens"]) * lensing
        )
        if "tau" in self.names:
            lmax = self.cmb.shape[1] - 1
            now, then = (
                theory.change_with_depth(one, lmax) for one in (tau.ravel(), [self.stated["tau"]])
            )
            scalars, tensors = np.moveaxis(now - then, 1, 0)
            total = total + np.where(lensing > 0, a_lens, 1) * scalars + r * tensors
        for name in set(SCALED) & set(self.names):
            is_own = np.array([[one == Spectrum.named(name)] for one in SPECTRA])
            total = total * np.where(is_own, values[name][..., None], 1)
        return total

    def _scalings(self, name: str, values: Mapping[str, Array]) -> Array:
        """(point, channel)."""
        emission = foregrounds.emission(values[f"{name}.beta"], values.get(f"{name}.temperature_k"))
        pivot = self.stated[f"{name}.pivot_ghz"]
        return np.transpose([band.scalings(emission, pivot) for band in self.passbands])

    def _foreground(self, name: str, values: Mapping[str, Array]) -> Array:
        if name in self.tables:
            return self.tables[name][None]
        ell = np.arange(self.cmb.shape[1]).clip(1)
        laws = [
            values[f"{name}.amplitude_{kind}_uk2"]
            * (ell / foregrounds.PIVOT_ELL) ** values[f"{name}.alpha_{kind}"]
            for kind in KINDS
        ]
        laws = [law * (ell > 1) / dl_factor(ell) for law in np.broadcast_arrays(*laws)]
        return np.moveaxis(TEB.table(dict(zip((TT, EE, BB), laws, strict=True))), 0, 1)


def _roots(spectra: Array) -> Array:
    """L (point, l, field, field). An amplitude that a fit has made negative counts as zero."""
    matrices = np.moveaxis(spectra[:, TEB.spectrum_rows], -1, 1).copy()
    diagonal = np.einsum("plii->pli", matrices)
    diagonal[...] = diagonal.clip(0)
    return theory.cholesky(matrices.reshape(-1, *matrices.shape[2:])).reshape(matrices.shape)


@dataclass(frozen=True)
class BandModel:
    """The mean of some band powers at any points."""

    sky: SkyModel
    spectra: Sequence[Spectrum]
    windows: Array  # (spectrum, band, six or nine of its own channels, l)

    def __call__(self, points: Array) -> Array:
        """(point, band power), with the bands running fastest."""
        channels, bands = self.sky.fields.channels, self.windows.shape[1]
        first, second = np.repeat(
            [[*map(channels.index, one.channels)] for one in self.spectra], bands, 0
        ).T
        total = np.zeros((len(points), len(first)))
        for factors, nine in self.sky.terms(points):
            parts = [
                nine[:, at] @ matrix for at, matrix in self._columns.items() if nine[:, at].any()
            ]
            total += factors[:, first, second] * sum(parts)
        return total

    @cached_property
    def _columns(self) -> dict[int, Array]:
        flat = self.windows.reshape(-1, *self.windows.shape[2:])
        return {at: flat[:, at].T.copy() for at in range(flat.shape[1]) if flat[:, at].any()}
