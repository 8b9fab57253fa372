"""The public class `Estimator`, which turns maps into band powers."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.api.labelled import BandPowers, Covariance, Windows
from mcsim.api.models import chosen_between, default_between, models_between
from mcsim.api.observation import Observation
from mcsim.api.working import warn, working
from mcsim.assembly.experiment import Estimators, supplied_covariance
from mcsim.assembly.maps.intake import Intake, batches_of
from mcsim.assembly.maps.skies import GivenSkies
from mcsim.base.arrays import Array, read_only
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice, in_library
from mcsim.base.wording import counted, listing
from mcsim.costs import effort
from mcsim.covariance import FULL, WITHOUT_APPROXIMATION
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators import base, withheld
from mcsim.estimators.covariances import cure_of_indefinite
from mcsim.estimators.full import notice_of_missing_terms
from mcsim.estimators.ilc.of_data import DataIlc
from mcsim.inference.likelihood import indefinite_blocks
from mcsim.observation.model import by_channel
from mcsim.report import display
from mcsim.sphere.labels import SPECTRA, STOKES, named_channels, stokes_of


class Estimator:
    """An estimator of band powers, set up once and then applied to any number of maps.

    `pcl`, `qml`, `ilc`, `hybrid` and `build` return estimators. Band powers are in µK². You can
    pickle an estimator, and load it later with the same version of mcsim.

    Attributes
    ----------
    observation : Observation
        The observation that the estimator was built for.
    kind : str
        The kind of estimator, such as "pcl".
    spectra : tuple of str
        The names of the estimated spectra.
    channels : tuple of str
        The channels that the estimator reads; empty if the observation has none.
    ell, ell_min, ell_max : ndarray, shape (band,)
        The centres and the inclusive edges of the bands.
    flat_in : {"Cl", "Dl"}
        Whether a band power is a mean of C_l or of l (l + 1) C_l / 2 pi.
    expected : BandPowers, shape (spectrum, band)
        The mean band powers for the observation's theory. Compare your band powers with `expected`,
        and not with the binned theory. With effects such as lensing, add `shift` to it first.
    shift : BandPowers or None
        What the observation's effects add to `expected`. Under the covariance model "full", the
        mean band powers are ``expected + shift``. It is None if the estimator has no "full".
    terms : dict of Covariance
        Each effect's part of the "full" covariance minus the "exact" one, by the effect's name.
    windows : Windows, shape (spectrum, band, 6, lmax + 1)
        The band-power windows, which give the mean band powers for any theory. With channels, each
        estimated spectrum belongs to a pair of channels, and the third axis holds the nine theory
        spectra of that pair. For an ILC or a null test between channels, that axis holds the theory
        spectra of all pairs.
    expected_error, windows_error : BandPowers, and Windows or None
        The rms errors of `expected` and `windows`, if these were estimated with random probe
        vectors. That can happen if the map-maker filters the maps, or with CAR's pixel window.
    transfer, transfer_error : BandPowers or None
        For a pcl estimator of filtered maps, the fraction of a flat spectrum that the map-maker's
        filter leaves in each band, and the error of that fraction. The band powers are already
        corrected for the filter.
    withheld : ndarray of bool, shape (spectrum, band)
        True for the band powers that aliasing would bias, because a real sky has power beyond the
        observation's `lmax`. They are set to NaN, unless the map is ``band_limited``.
    noise_bias : BandPowers or None
        The noise bias that a pcl or qml estimator subtracts.
    weight : ndarray of shape (pixel,) or (ny, nx), or None
        A pcl estimator's map of weights, with the axes of the observation's `mask`.
    cleaning : Cleaning or None
        For an ILC, the weights of the channels, the windows for the CMB, and the residual
        foregrounds. A custom estimator with ``cleaned = true`` has it too.
    models : tuple of str
        The covariance models that apply to the estimator. The first is the default of `sigma` and
        `covariance`.
    chosen : dict
        Values that mcsim chose or measured while building the estimator, such as a hybrid's
        ``transition_ell`` and a taper's ``weight_lost_to_taper``.
    """

    def __init__(self, observation: Observation, built: base.BuiltEstimator) -> None:
        self.observation, self._experiment, self._built = (
            observation,
            observation._experiment,
            built,
        )
        layout, bands = built.layout, built.layout.bands
        self.kind, self.spectra, self.flat_in = built.spec.config.kind, layout.names, bands.flat_in
        self.ell, self.ell_min, self.ell_max = map(
            read_only, (bands.centres, bands.ell_min, bands.ell_max)
        )
        self.expected = self._labelled(read_only(built.expected))
        self.channels = named_channels(layout.channels)
        self.windows = Windows(built.as_shown(built.windows), bands)
        self.expected_error = self._labelled(read_only(built.expected_error))
        self.transfer = self.transfer_error = self.windows_error = None
        calibration = built.calibration
        if calibration and calibration.transfer is not None:
            self.transfer, self.transfer_error = map(
                self._labelled, read_only(calibration.transfer.copy())
            )
        if calibration and calibration.windows_error is not None:
            self.windows_error = Windows(built.as_shown(calibration.windows_error), bands)
        bias = built.noise_bias
        self.noise_bias = None if bias is None else self._labelled(read_only(bias.copy()))
        weights, grid = built.pixel_weights.values(), built.observation.grid
        self.weight = grid.shaped(by_channel(weights)) if weights else None
        self.cleaning = built.cleaning
        self.chosen = {key: np.array(value).item() for key, value in built.chosen.items()}
        self._supplied = {
            model: supplied_covariance(built.spec, model) for model in built.spec.config.covariances
        }
        # The maps that each spectrum is made from: "T", "QU" or "TQU".
        self._needs = [stokes_of(built.fields_read(spectrum)) for spectrum in layout.spectra]
        name, self._asked_for = built.spec.name, set[str]()
        self._intake = Intake(
            Estimators(observation._experiment, {name: built.spec}, built={name: built}),
            {channel: built.kept(channel) for channel in built.spec.channels_read},
            observation._left_out,
            bool(observation._experiment.settings.effects),
        )

    @property
    def models(self) -> tuple[str, ...]:
        """The covariance models that apply to the estimator, with the default first."""
        spec = self._built.spec
        usable = models_between(spec, spec)
        with suppress(InputError):  # raised if there is no default model
            usable.insert(0, default_between(spec, spec))
        return tuple(dict.fromkeys(usable))

    @cached_property
    def withheld(self) -> Array:
        """Flags with shape (spectrum, band), true for the band powers set to NaN for a real map.

        A real map has power beyond the observation's `lmax`. Aliasing of that power would bias
        these band powers.
        """
        with working(self._experiment.settings):
            return read_only(np.array(self._experiment.aliasing(self._built).withheld))

    @cached_property
    def shift(self) -> BandPowers | None:
        """What the observation's effects, such as lensing, add to the mean band powers, in µK².

        The shape is (spectrum, band). The value is None unless "full" is among `models`.
        """
        if FULL not in self.models:
            return None
        with working(self._experiment.settings):
            return self._labelled(read_only(self._experiment.shift(self._built)))

    @cached_property
    def terms(self) -> dict[str, Covariance]:
        """Each effect's part of the "full" covariance minus the "exact" one, by the effect's name.

        A name is a key such as "sky.lensing". The dict is empty unless "full" is among `models`.
        """
        if FULL not in self.models:
            return {}
        with working(self._experiment.settings):
            self._intake.require_noise_levels()
            terms = self._experiment.terms(self._built)
        bands = self._built.layout.bands
        return {key: Covariance(term, bands, self.ell, None) for key, term in terms.items()}

    def __getstate__(self) -> dict[str, Any]:
        # A pickle cannot hold a filter's function, so first compute everything that calls it.
        if self._experiment.settings.runs_code:
            with working(self._experiment.settings), suppress(InputError):
                _ = self.withheld, [comparison.excess for comparison in self._intake.comparisons]
        return vars(self)

    def __repr__(self) -> str:
        span = f"{counted(len(self.ell), 'band')} over l {self.ell_min[0]}-{self.ell_max[-1]}"
        return f"<{self.kind} estimator of {listing(self.spectra)} in {span}>"

    def _repr_html_(self) -> str:
        chosen = ", ".join(f"{key} = {value:.3g}" for key, value in self.chosen.items())
        rows = [
            ("observation", repr(self.observation)[1:-1].partition(": ")[2]),
            ("covariance models, the default first", ", ".join(self.models) or "none"),
            ("values that mcsim chose", chosen),
        ]
        expected = display.band_powers(
            "Expected band powers for the theory:", self, self.expected.values
        )
        return display.facts(repr(self)[1:-1], rows) + expected

    def __call__(
        self,
        maps: Any,
        *,
        premasked: bool | None = None,
        band_limited: bool | None = None,
        filtered: bool | None = None,
    ) -> BandPowers:
        """Estimate the band powers of a map, or of each map in a stack.

        Parameters
        ----------
        maps : array of shape (..., [channel,] [split,] Stokes, pixel)
            HEALPix RING maps in µK, with the COSMO sign of U and without the mask applied. The
            channel and split axes are there only if the observation has several. The Stokes axis
            holds T, Q, U; or Q, U; or T. A single T map may be 1-D. Masked pixels may hold any
            value, unless a custom estimator reads them. The mask of a masked array and the unit of
            an astropy quantity are used. One map may be given as a path, or as a dict such as
            ``{"file": path, "units": "mK"}``. A list of paths may replace any axis, and a dict by
            channel name may replace the channel axis. On CAR, the axis "pixel" stands for
            (ny, nx). A plain array must have the observation's order of rows and columns. A pixell
            map or a FITS file may have any order and any box, if its pixels coincide with the
            observation's.
        premasked : bool, optional
            Whether the maps are already multiplied by the estimator's `weight`, or by the mask if
            there is no weight. False also tells mcsim that suspicious values, such as many zeros,
            are real data. By default, the "premasked" key of the map's dict is used.
        band_limited : bool, optional
            Whether the maps were synthesised up to the observation's `lmax`. Such maps have no
            aliasing, so no band is set to NaN. Maps from `simulate` are recognised automatically.
            By default, other maps count as real skies.
        filtered : bool, optional
            Whether the observation's filter has been applied to the maps. If not, mcsim applies it,
            and the maps need values in all the pixels that it reads, even masked ones. A filtered
            map must have the observation's box. With the Fourier filter there is no default, but
            maps from `simulate` state the fact themselves. With other filters the default is True.

        Returns
        -------
        BandPowers, shape (..., spectrum, band)
            A map of T alone, or of Q and U alone, gives only the spectra of those fields. For a
            real sky, the bands that aliasing would bias (`withheld`) are NaN, and a warning names
            them. The `shift` of any effects is not subtracted.

        Raises
        ------
        InputError
            If a map does not fit the observation, or has no data in a pixel that the mask keeps.
            Also if a map clearly has another unit or ordering, is premasked, or belongs to another
            channel. Also if a map contradicts the default `pixel_window`, beam or noise, or if
            aliasing would bias all its bands. The message names the key to set.

        Examples
        --------
        >>> observation = mcsim.Observation(nside=8, mask="galactic")
        >>> powers = mcsim.pcl(observation, bands=5)(observation.simulate(range(20)))
        >>> powers.shape, powers["BB"].shape, powers.ell
        ((20, 6, 3), (20, 3), array([ 4.,  9., 14.]))
        """
        experiment = self._experiment
        model, name = experiment.model, self._built.spec.name
        with in_library(), working(experiment.settings):
            channels, antenna = self._built.spec.channels_read, bool(experiment.passbands)
            skies = GivenSkies.read_stack(maps, model, channels, antenna)
            rows = self._rows_from(skies.stokes)
            needed = "".join(s for s in STOKES if any(s in self._needs[row] for row in rows))
            admitted = self._intake.admit(skies.stating(premasked, band_limited, filtered), needed)
            measured, doubts = self._intake.measure(admitted, {name: self._built})
            powers, doubts = measured[name][:, rows], admitted.warnings + doubts
            spectra, bands = tuple(self.spectra[row] for row in rows), self._built.layout.bands
            if admitted.is_real.any() and (lost := self.withheld[rows]).any():
                if lost.all():
                    raise InputError(withheld.nothing_left())
                powers[admitted.is_real[:, None, None] & lost] = np.nan
                doubts.append(withheld.line(spectra, self.ell_min, self.ell_max, lost))
        warn(doubts)
        return BandPowers(powers.reshape(*skies.shape, len(rows), len(bands)), spectra, bands)

    def channel_weights(
        self, maps: Any, *, premasked: bool | None = None, filtered: bool | None = None
    ) -> dict[str, Array]:
        """Return the weights that an ILC with ``weights="data"`` gives to the channels of a map.

        Parameters
        ----------
        maps, premasked, filtered
            One map of every channel, or a stack of them, as when the estimator is called.

        Returns
        -------
        dict of ndarray, shape (..., channel, band)
            The weights for "T", "E" and "B". A field is left out if the maps or the estimator lack
            it. The weights apply to channels at a common beam, and add up to 1.

        Raises
        ------
        InputError
            If the estimator does not find weights from the maps, or a map does not fit the
            observation.
        """
        built, experiment = self._built, self._experiment
        if not isinstance(built, DataIlc):
            raise InputError(
                'only an ilc with weights = "data" finds weights for the channels from the maps',
                'With weights = "model", the weights are in `cleaning.weights`',
                kind="no weights",
            )
        model, antenna = experiment.model, bool(experiment.passbands)
        with in_library(), working(experiment.settings):
            skies = GivenSkies.read_stack(maps, model, self.channels, antenna)
            needed = "".join(self._needs[row] for row in self._rows_from(skies.stokes))
            stokes = "".join(name for name in STOKES if name in needed)
            admitted = self._intake.admit(skies.stating(premasked, None, filtered), stokes)
            weights = built.weights_of(batches_of(admitted.stacks, model.grid))
        warn(admitted.warnings)
        return {
            field.kind: values.reshape(*skies.shape, *values.shape[1:])
            for field, values in weights.items()
            if stokes_of([field]) in stokes
        }

    def covariance(self, model: str | None = None, other: "Estimator | None" = None) -> Covariance:
        """Return the covariance of the band powers in µK⁴, for the observation's theory and noise.

        Parameters
        ----------
        model : {"scalar", "narrow_kernel", "exact", "full"} or a name in ``covariances``, optional
            The covariance model. If the estimator was built with a list of ``models``, the default
            is the most trusted of them. Otherwise the default is "exact", or "full" if the
            observation has effects such as lensing. "full" goes with the mean ``expected + shift``.
            If the computation will take over ten minutes, a warning first gives the time. The
            result is cached, so a second call is quick. The "corrected" model needs a campaign.
        other : Estimator, optional
            Another estimator of the same observation, for the covariance between the two
            estimators. If an approximate covariance model applies to only one of them, the exact
            covariance is returned.

        Returns
        -------
        Covariance, shape (spectrum, band, spectrum, band)
            A warning is given if the observation breaks the covariance model's assumptions, or if
            the matrix is not positive definite.

        Raises
        ------
        InputError
            If the covariance model does not apply, or if `other` was built for another observation.

        Examples
        --------
        >>> observation = mcsim.Observation(nside=8, mask="galactic")
        >>> covariance = mcsim.pcl(observation, bands=5).covariance("exact")
        >>> covariance.shape, covariance["EE", "BB"].shape, covariance.matrix.shape
        ((6, 3, 6, 3), (3, 3), (18, 18))
        """
        other = self if other is None else other
        result = self._covariance(model, other)
        bands, error = self._built.layout.bands, result.probe_error
        worst = error.of_sigma(result.matrix).max(axis=1) if error else None
        return Covariance(result.matrix, bands, other.ell, worst)

    def sigma(self, model: str | None = None) -> BandPowers:
        """Return the error bars in µK², which are the square root of the diagonal of `covariance`.

        Parameters
        ----------
        model : str, optional
            As for `covariance`.

        Returns
        -------
        BandPowers, shape (spectrum, band)
            The error bars are NaN where an approximate covariance model gives a negative variance.
        """
        variance = self._covariance(model, self).matrix.main_diagonal()
        return self._labelled(np.sqrt(np.where(variance >= 0, variance, np.nan)))

    def forecast(
        self, parameters: str | Sequence[str] = "r", model: str | None = None, **keys: Any
    ) -> dict[str, float]:
        """Forecast the error of each parameter of the sky, from the Fisher matrix of a joint fit.

        The errors are those that a campaign's ``[fit]`` predicts for this estimator. Each is
        marginalised over the other `parameters`, at the observation's own values. No skies are
        fitted, and no file is written.

        Parameters
        ----------
        parameters : str or sequence of str, default "r"
            The parameters that are fitted together, such as "r", "dust.beta" or "f093.gain".
        model : str, optional
            The covariance model, as for `covariance`. The pixel likelihood uses none.
        spectra : sequence of str, optional
            The spectra that are fitted. The default suits the parameters: BB for r, EE for tau.
        ell : pair of int, optional
            Fit only the bands whose centres lie in this range of multipoles, including its ends.
        likelihood : {"gaussian", "hl", "pixel"}, optional
            The first two have the same Fisher matrix. The pixel likelihood uses the observation's
            maps within the range `ell`, and not this estimator's band powers. If you give a list,
            its first entry is used.
        priors : dict of float, optional
            The sigma of a Gaussian prior on some of the parameters, as in ``{"f093.gain": 0.01}``.

        Returns
        -------
        dict of float
            The sigma of each parameter, by name. The fit includes the `withheld` bands, which a
            real map would lose. If losing them would raise a sigma by more than 5%, a warning gives
            the sigma for a real map.

        Raises
        ------
        InputError
            If a keyword is invalid, or if the estimator is a null test or has no covariance model.
            Also if the fitted band powers do not depend on a parameter, or cannot tell two
            parameters apart.

        Examples
        --------
        >>> observation = mcsim.Observation(nside=8, noise=mcsim.Noise(depth_p_uk_arcmin=30))
        >>> sigma = mcsim.qml(observation, spectra=["EE", "BB"]).forecast(["r", "tau"], ell=[2, 7])
        >>> list(sigma)
        ['r', 'tau']
        """
        from mcsim.campaign.forecasting import Forecast  # it imports h5py, which is slow

        names = [parameters] if isinstance(parameters, str) else parameters
        with in_library():
            forecast = Forecast.of(self._experiment, self._built, {"parameters": names, **keys})
        if forecast.is_of_pixels:
            with in_library(), working(self._experiment.settings):
                return forecast.of_pixels()
        model = default_between(self._built.spec, self._built.spec) if model is None else model
        covariance = self._covariance(model, self).matrix.dense()
        with in_library(), working(self._experiment.settings):
            sigma, warning = forecast.of_band_powers(model, covariance)
        warn([warning])
        return sigma

    def _covariance(self, model: str | None, other: "Estimator") -> ModelCovariance:
        """Return the covariance between the band powers of this estimator and of `other`.

        `other` may be this estimator itself. Warn if the covariance model is slow or unreliable, or
        if the matrix is not positive definite.
        """
        if isinstance(model, Estimator):
            raise InputError(
                "the first argument must be the name of a covariance model",
                "Give the estimator as `other=`",
                kind="wrong type",
            )
        require_same_observation([self, other])
        model = chosen_between(self._built.spec, other._built.spec, model)
        if model not in self._supplied:
            self._intake.require_noise_levels()
        if model in WITHOUT_APPROXIMATION and model not in self._asked_for:
            self._asked_for.add(model)
            settings, fraction = self._experiment.settings, self.observation.sky_fraction
            warn([effort.notice_of_exact(settings, self._built.spec, fraction, model)], 2)
        with working(self._experiment.settings):
            if other is self and model in self._supplied:
                result = ModelCovariance(self._supplied[model])
            else:
                result = self._experiment.covariance(model, self._built, other._built)
            fault = indefinite_blocks(result.matrix) if other is self else ""
        cure = cure_of_indefinite(model, result)
        cause = f"the {model} covariance is not positive definite {fault}, and is left as it is"
        doubt = fault and Notice(cause, cure[:1].upper() + cure[1:], kind="not positive definite")
        lacking = self._experiment.without_term if model == FULL else ()
        warn([result.warning, doubt, notice_of_missing_terms(lacking) if lacking else ""], 2)
        return result

    def _labelled(self, values: Array) -> BandPowers:
        return BandPowers(values, self.spectra, self._built.layout.bands)

    def _rows_from(self, stokes: str) -> list[int]:
        """Return the indices of the spectra that can be computed from `stokes`, such as "QU"."""
        rows = [row for row, needs in enumerate(self._needs) if set(needs) <= set(stokes)]
        if not rows:
            self._built.observation.require_all_stokes(stokes)
            spectra = [spectrum.name for spectrum in SPECTRA if stokes_of(spectrum) == stokes]
            raise InputError(
                f"the maps hold {', '.join(stokes)} alone, but every spectrum of this estimator "
                "needs other Stokes maps too",
                f"Build an estimator with spectra={spectra}. Do not set reshape=False or "
                'combine="all_spectra", because every spectrum then needs T, Q and U',
                kind="missing stokes",
            )
        return rows


def require_same_observation(estimators: list[Any]) -> None:
    """Raise InputError unless every item is an Estimator, and all share one observation."""
    for estimator in estimators:
        if not isinstance(estimator, Estimator):
            raise InputError(
                f"{repr(estimator)[:60]} is not an estimator",
                "Give an estimator that mcsim.pcl or mcsim.qml returned",
                kind="wrong type",
            )
    if len({estimator.observation._fingerprint for estimator in estimators}) > 1:
        raise InputError(
            "the estimators were built for different observations",
            "Build all the estimators from the same Observation",
            kind="different observations",
        )
