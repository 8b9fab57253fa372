"""Makes the theory spectra of the CMB and of the foregrounds from the settings.

In these settings, `Inputs.by_contents` has replaced each path by a hash of the file's data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.assembly.inputs import Inputs, input_table
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import about
from mcsim.base.notices import spelled
from mcsim.config.keys import ChannelSettings, ForegroundSettings, ObservationSettings, SkySettings
from mcsim.io.source import Source
from mcsim.observation.sky import foregrounds, theory
from mcsim.observation.sky.components import CMB, Component, joint_spectra
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import BB, TEB, Fields


@dataclass(frozen=True)
class CmbSpectra:
    """The theory spectra of the CMB. The arrays are C_l in µK², with shape (6, lmax + 1)."""

    total: Array
    tensors: Array  # the tensor C_l for r = 1
    r: float  # the tensor-to-scalar ratio A_t/A_s in `total`; 0 for spectra from a file


def cmb_of(sky: SkySettings, inputs: Inputs, cache: SetupCache) -> CmbSpectra:
    """Return the CMB's theory spectra, as given by the settings `sky`."""
    # The cached function gets only the settings that affect the spectra.
    keys = SkySettings(
        lmax=sky.lmax,
        spectra=sky.spectra,
        r=sky.r,
        r_tt10=sky.r_tt10,
        a_lens=sky.a_lens,
        tau=sky.tau,
    )
    return cache.once(_cmb, keys, inputs)


@step("theory of the CMB", version=1)
def _cmb(sky: SkySettings, inputs: Inputs) -> CmbSpectra:
    assert sky.lmax is not None
    if not isinstance(sky.spectra, Source):
        return built_in_cmb(sky, sky.lmax)
    tensors = theory.tensor_spectra("planck2018", min(sky.lmax, theory.HIGHEST_ELL))
    return CmbSpectra(inputs[sky.spectra].values, padded(tensors, sky.lmax), 0.0)


def built_in_cmb(sky: SkySettings, lmax: int) -> CmbSpectra:
    """Return the built-in CMB spectra: scalars + r * tensors, with lensing BB scaled by a_lens."""
    assert isinstance(sky.spectra, str)
    with about(spelled("sky.spectra")):
        r = theory.r_from_tt10(sky.spectra, sky.r_tt10) if sky.r_tt10 else sky.r or 0.0
        scalars, tensors = theory.built_in(sky.spectra, lmax, sky.tau)
    if sky.a_lens is not None:
        scalars[TEB.row(*BB)] *= sky.a_lens
    return CmbSpectra(scalars + r * tensors, tensors, r)


def padded(spectra: Array, lmax: int) -> Array:
    """Extend spectra, with shape (spectrum, l), up to `lmax` by appending zeros."""
    return np.pad(spectra, [(0, 0), (0, lmax + 1 - spectra.shape[1])])


def passband_of(keys: ChannelSettings, inputs: Inputs, cache: SetupCache) -> Passband | None:
    """Return a channel's bandpass or single frequency, or None if its settings give neither."""
    if isinstance(keys.bandpass, Source):
        return Passband(*cache.once(input_table, keys.bandpass, inputs))
    return Passband.at(keys.frequency_ghz) if keys.frequency_ghz else None


def components_of(
    settings: ObservationSettings,
    cmb: Array,
    passbands: Mapping[str, Passband],
    inputs: Inputs,
    cache: SetupCache,
) -> dict[str, Component]:
    """Return the sky's components by name: the CMB, whose C_l are `cmb`, then each foreground."""
    components = {CMB: Component(cmb, {CMB: 1.0})}
    for name, keys in settings.every_foreground.items():
        assert settings.foregrounds is not None
        foreground = cache.once(_foreground, keys.ideal, passbands, cmb.shape[1] - 1, inputs)
        shares = foregrounds.shares(name, settings.foregrounds.correlation)
        components[name] = Component(foreground.spectra, shares, foreground.scalings, name)
    return components


@dataclass(frozen=True)
class _Foreground:
    spectra: Array  # C_l at the pivot frequency, with shape (6, lmax + 1)
    scalings: dict[str, float]  # the amplitude in each channel over the amplitude at the pivot


@step("theory of a foreground", version=1)
def _foreground(
    keys: ForegroundSettings, passbands: Mapping[str, Passband], lmax: int, inputs: Inputs
) -> _Foreground:
    assert keys.beta is not None and keys.pivot_ghz is not None
    if isinstance(keys.spectra, Source):
        spectra = inputs[keys.spectra].values
    else:
        spectra = built_in_foreground(keys, lmax)
    emission = foregrounds.emission(keys.beta, keys.temperature_k)
    scalings = {name: band.scaling(emission, keys.pivot_ghz) for name, band in passbands.items()}
    return _Foreground(spectra, scalings)


def built_in_foreground(keys: ForegroundSettings, lmax: int) -> Array:
    """Return a foreground's power-law C_l at its pivot frequency, with shape (6, lmax + 1)."""
    kinds = "tt", "ee", "bb"
    amplitudes = [getattr(keys, f"amplitude_{kind}_uk2") for kind in kinds]
    slopes = [getattr(keys, f"alpha_{kind}") for kind in kinds]
    return foregrounds.power_laws(amplitudes, slopes, lmax)


@step("theory of all channels", version=1)
def total_spectra(components: Sequence[Component], fields: Fields) -> Array:
    """Return the C_l of the CMB plus foregrounds, for every pair of fields of all channels.

    The fields are each channel's T, E and B. The result has shape (spectrum, l).
    """
    return joint_spectra(components, fields)
