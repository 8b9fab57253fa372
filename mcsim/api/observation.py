"""The public classes that describe the data: `Observation`, `Noise` and `Channel`."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from mcsim import backends
from mcsim.api.working import warn, working
from mcsim.assembly.experiment import Experiment, realisation_number
from mcsim.assembly.inputs import Inputs
from mcsim.assembly.maps.noise_content import require_noise_as_stated
from mcsim.backends.jax import starting
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import in_library
from mcsim.base.wording import counted
from mcsim.config import inputs
from mcsim.config.decoding import decode
from mcsim.config.keys import ChannelSettings, NoiseSettings, ObservationSettings, RunSettings
from mcsim.config.observing import resolve_observation, settings_of
from mcsim.config.plain import plain
from mcsim.costs import memory
from mcsim.grids.healpix import Healpix
from mcsim.io.objects import with_marks
from mcsim.observation.model import by_channel
from mcsim.sphere.labels import STOKES, names
from mcsim.sphere.pairs import by_pair

_BYTES_PER_PIXEL = 8 * 12  # twelve maps: the mask, the hits, the noise and their inputs


class _Keys:
    """A base class whose keywords are the keys of one TOML table in a campaign file.

    The keywords are checked when the object is created.
    """

    def __init__(self, keys: Mapping[str, Any], section: tuple[str, ...], kind: type) -> None:
        # Copy arrays, in case the caller changes them later. Stacks of maps are too large to copy.
        kept = {
            key: value if key in ("maps", "noise") else copy.deepcopy(value)
            for key, value in keys.items()
        }
        self._table = plain(kept, section)
        decode(self._table, kind, section[0].removesuffix("s"))

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self._table.items())
        return f"{type(self).__name__}({keys})"


class Noise(_Keys):
    """The noise of an observation. The keywords are the keys of a campaign's ``[noise]``.

    Parameters
    ----------
    hits : {"uniform", "planck", "ground"}, path or array of shape (pixel,), default "uniform"
        The relative number of hits, or a list with the hits of each split. Pixels with no hits are
        masked.
    ivar : path or array of shape ([3,] pixel), or a list with one for each split, optional
        The inverse variance of each pixel in 1/µK², in place of `hits` and the levels. A single map
        is that of all the splits together. Three planes are T, Q and U. One plane is that of T, and
        Q and U get half of it. With `spectrum`, N_l is the whole noise as measured with the
        observation's mask, and `ivar` says how it varies over the map.
    sigma_t_uk, sigma_p_uk : float, optional
        The rms white noise of T, and of each of Q and U, in a pixel with the mean hits. If only one
        is given, the other follows from ``sigma_p_uk = sqrt(2) sigma_t_uk``. CAR pixels differ in
        area, so they need a depth or `ivar` instead.
    depth_t_uk_arcmin, depth_p_uk_arcmin : float, optional
        The white noise as a depth in µK arcmin, instead of `sigma_t_uk` and `sigma_p_uk`.
    splits : int, default 1
        The number of maps with independent noise. The noise level that you give is that of the mean
        of these maps. With two or more splits, estimators use only the cross-spectra between
        splits.
    scan, detector_angles_deg : dict and sequence of float, optional
        The settings of the built-in scan, and the polarisation angles of the detectors. With
        angles, each pixel gets a full noise matrix of T, Q and U.
    matrix : path or array of shape (6, pixel), (3, 3, pixel) or (3, pixel), optional
        The covariance of T, Q and U in each pixel, in µK², instead of a sigma or a depth. Six rows
        are II, IQ, IU, QQ, QU and UU. Three rows are the variances of T, Q and U.
    spectrum : path, array or dict of arrays, optional
        N_l in µK² at the mean hits, in the rows TT, EE, BB, or as ``{"EE": nl}``. If N_l has been
        divided by the square of the beam, give ``{"file": nl, "deconvolved": True}``.
    covariance : path or array of shape (3 pixel, 3 pixel) or (2 pixel, 2 pixel), optional
        The noise covariance between all pixels, for T, Q and U or for Q and U, in µK². For an
        inverse covariance, here or in `matrix`, give ``{"file": path, "inverse": True}``. If
        several kinds of noise are given, they are added.
    knee, stripes : dict, optional
        1/f noise: `knee` adds a power law in l, and `stripes` adds stripes along the scan.
    maps : path pattern or array of shape (realisation, [split,] Stokes, pixel), optional
        Noise maps made elsewhere, which `Observation.simulate` then adds to the signal. With
        ``{"file": maps, "count": n}``, the first n maps are reused in turn. They are not added to
        skies that hold their own noise.

    Raises
    ------
    InputError
        If a keyword is unknown, or its value is invalid.

    Examples
    --------
    >>> mcsim.Noise(hits="planck", depth_p_uk_arcmin=3)
    Noise(hits='planck', depth_p_uk_arcmin=3)
    """

    def __init__(self, **keys: Any) -> None:
        super().__init__(keys, ("noise",), NoiseSettings)


class Channel(_Keys):
    """One channel of an observation. The keywords are the keys of a campaign's ``[channels.NAME]``.

    Parameters
    ----------
    frequency_ghz : float, optional
        Foregrounds and Rayleigh-Jeans units need either a frequency or a `bandpass`.
    bandpass : path or array of shape (2, n), optional
        Frequencies in GHz, and the transmission at each. The transmission need not be normalised.
    beam_fwhm_arcmin, beam : optional
        As for `Observation`. The default is the observation's beam.
    noise : Noise or dict, optional
        The keys in which this channel's noise differs from the observation's noise. All channels
        have the same `splits`.
    mask, filter : optional
        As for `Observation`. The defaults are the observation's mask and filter. ``filter={}``
        means no filter.
    systematics : dict, optional
        The keys in which this channel's errors of the instrument differ from the observation's.

    Raises
    ------
    InputError
        If a keyword is unknown, or its value is invalid.

    Examples
    --------
    >>> channels = {f"f{ghz}": mcsim.Channel(frequency_ghz=ghz) for ghz in (90, 150)}
    >>> observation = mcsim.Observation(nside=8, channels=channels, foregrounds={"dust": {}})
    >>> observation.simulate(0).shape, observation.theory["f90", "f150"].shape
    ((2, 3, 768), (9, 17))
    """

    def __init__(self, **keys: Any) -> None:
        super().__init__(keys, ("channels", ""), ChannelSettings)


class Observation:
    """A sky, a beam, a mask and noise: everything that an estimator must know about the maps.

    The keywords from `nside` to `maps` are the keys of a campaign's ``[sky]``. Arrays are HEALPix
    RING maps in µK with the COSMO sign of U, or C_l in µK² from l = 0. To say how a file or an
    array must be read, put it in a dict with its options, as in ``{"file": mask, "ordering":
    "nested"}``.

    With `car`, the axis "pixel" of every shape below stands for the two axes (ny, nx), with the
    rows and columns in the order of that geometry. A pixell map is read by its own ``wcs``.

    Parameters
    ----------
    nside : int
        The resolution of HEALPix maps, a power of two. Give either `nside` or `car`.
    car : path, dict, pixell map or (shape, wcs)
        The geometry of CAR maps: a FITS file, a pixell map, or a dict such as
        ``{"resolution_arcmin": 30, "dec_deg": [-63, 23], "ra_deg": [340, 20], "rings": "cc"}``.
        Without the ranges, the maps cover the whole sphere. The default `rings` are "fejer1".
    lmax : int, default 2 nside, or 90° over the side of a CAR pixel
        The band limit: the highest multipole that mcsim models. It is at most 3 nside - 1, or below
        180° over the side of a CAR pixel. A real sky has power beyond `lmax`, and aliasing of that
        power biases some bands. Estimators set those bands of a real map to NaN.
    spectra : str, path, array or dict of arrays, default "planck2018"
        The theory. The rows of an array are TT alone, or TT, EE, BB, TE. A dict names each
        spectrum, as in ``{"EE": ee, "BB": bb}``, and is the way to give TB and EB.
    r, r_tt10 : float, default 0
        The tensor-to-scalar ratio for built-in spectra. `r` is A_t/A_s, and `r_tt10` is the ratio
        of tensor to scalar TT at l = 10.
    a_lens, tau : float, optional
        For built-in spectra, the factor that multiplies the lensing BB, and the optical depth.
    lensing : dict, optional
        The keys of ``[sky.lensing]``, which make mcsim lens each simulated sky. ``{}`` takes the
        defaults. Without it, the skies are Gaussian, with the lensed spectra.
    beam_fwhm_arcmin : float, optional
        The FWHM of a Gaussian beam. If you give no beam, mcsim assumes none, and refuses a map that
        clearly has a beam. Give 0 to turn that test off.
    beam : path or array of shape (l,) or (2, l), optional
        A beam B_l of any shape. Two rows give separate beams for T and for polarisation.
    pixel_window : bool or "bilinear", default True
        Whether each pixel is an average of the sky over its area, as in a real map. Maps from
        healpy's synfast have no pixel window by default. If you leave this keyword out, mcsim
        refuses a map that clearly has no window. "bilinear" is the window of CAR maps whose
        map-maker interpolates between pixels.
    simulate_nside : int, optional
        A higher nside at which skies are drawn. The skies are then averaged down to `nside`, which
        gives them a pixel window. It applies only to HEALPix.
    frame : {"galactic", "ecliptic", "equatorial"}, optional
        By default the frame of the input files, or else "galactic". On CAR it is by default the
        frame of the geometry, or else "equatorial".
    maps : path pattern or array of shape (realisation, [channel,] Stokes, pixel), optional
        Signal maps made elsewhere, for `simulate` to use. If they already hold their noise, give
        ``{"file": maps, "with_noise": True}``, and no noise is added. With splits, such an array
        needs a split axis before the Stokes axis, and such a path needs the field ``{split}``.
        The maps must already have their beam and their pixel window. With the Fourier filter, state
        whether they are filtered, as in ``{"file": maps, "filtered": False}``.
    mask : {"galactic", "galactic_sources"}, path or array of shape (pixel,), optional
        By default the full sky is kept. The masks in a list are multiplied together, and
        ``{"source": ..., "source_p": ...}`` gives one mask for T and another for Q and U.
    noise : Noise, optional
        The noise. If you give no noise level, mcsim assumes no noise, and refuses a map that
        clearly has noise. Give a level of 0 to turn that test off.
    filter : dict, optional
        A linear filter that map-making applies to both signal and noise: ``{"m_cut": 4}``,
        ``{"ell_cut": 30}``, ``{"matrix": sparse}`` or ``{"code": function, "adjoint": function}``.
        On CAR there is also the Fourier filter, such as ``{"fourier": {"lx": 90, "ly": 50}}``. Its
        other keys are `edge`, `taper` and `undo_pixel_window`.
    channels : dict of Channel, optional
        The channels by name. A channel uses the observation's beam, mask and noise, unless it has
        its own.
    foregrounds : dict, optional
        The keys of ``[foregrounds]``, such as ``{"dust": {"beta": 1.6}, "synchrotron": {}}``.
        A foreground may also have a `template`, a `beta_map`, a `beta_rms` or a `decorrelation`.
    systematics : dict, optional
        The errors of the instrument in every channel, as the keys of ``[systematics]``, such as
        ``{"gain": {"scatter": 0.01}, "angle_deg": {"offset": 0.2}}``.
    effects : sequence of dict, optional
        Code that changes each simulated signal, as ``{"code": function, "options": {...}}``.
    precision : {"single", "double"}, optional
        The precision of the transforms in `simulate` and in the `exact` covariance. The default is
        single, unless rounding errors would then hide the power of T, E or B. Maps that are given
        to an estimator are always transformed in double precision.
    backend : {"cpu", "jax"}, default "cpu"
        With "jax", the observation and its estimators compute on a GPU.

    Attributes
    ----------
    nside, lmax, splits, frame, r, sky_fraction
        The settings in use, with defaults filled in, and the fraction of the sky that is kept.
        `nside` is None on CAR.
    shape : tuple of int
        The shape of one map: (pixel,) on HEALPix, and (ny, nx) on CAR.
    wcs : astropy.wcs.WCS or None
        The geometry of CAR maps. ``enmap.ndmap(maps, observation.wcs)`` makes a pixell map of any
        map that mcsim returns. It is None on HEALPix.
    channels : tuple of str
        The names of the channels, in order. It is empty if no channels were given.
    spectra : tuple of str
        The names of the spectra in `theory`.
    theory : ndarray, shape (6, lmax + 1)
        C_l in µK², with no beam. With channels, the shape is (pair of channels, 9, lmax + 1), and
        the foregrounds are included: ``theory["f093", "f145"]`` gives the spectra of one pair, and
        ``theory["EB:f093:f145"]`` gives one spectrum.
    tensors : ndarray, shape (6, lmax + 1)
        The tensor C_l in µK² for r = 1.
    transfer : ndarray, shape ([channel,] 2, lmax + 1)
        The beam times the pixel window, for T and for polarisation. On CAR it is the beam alone,
        because the pixel window there is not a function of l.
    mask, hits : ndarray, shape ([channel,] pixel)
        The mask, which is zero where there are no hits, and the hits with mean 1 where observed.
        If T and polarisation are masked differently, the mask has an axis of 2 before the pixels.
    notes : list of str
        How mcsim read each file or array, such as its unit and ordering.

    Raises
    ------
    InputError
        If a keyword is unknown, or if a value or an input is invalid. An input that is only
        suspicious gives a Python warning.

    Examples
    --------
    >>> observation = mcsim.Observation(nside=8, mask="galactic", noise=mcsim.Noise(sigma_t_uk=2))
    >>> observation.simulate(range(5), seed=1).shape
    (5, 3, 768)
    >>> band = mcsim.Observation(car={"resolution_arcmin": 540, "dec_deg": [-63, 23]})
    >>> band.simulate(0).shape
    (3, 10, 40)
    """

    def __init__(
        self,
        *,
        mask: Any = None,
        noise: Noise | Mapping[str, Any] | None = None,
        filter: Mapping[str, Any] | None = None,
        channels: Mapping[str, Channel | Mapping[str, Any]] | None = None,
        foregrounds: Mapping[str, Any] | None = None,
        systematics: Mapping[str, Any] | None = None,
        effects: Sequence[Mapping[str, Any]] = (),
        precision: str | None = None,
        backend: str = RunSettings().backend,
        **sky: Any,
    ) -> None:
        table = {
            "run": {"precision": precision, "backend": backend},
            "sky": sky,
            "noise": noise,
            "mask": mask,
            "filter": filter,
            "channels": channels,
            "foregrounds": foregrounds,
            "systematics": systematics,
            "effects": effects,
        }
        with in_library():
            stated = settings_of(plain(table), ObservationSettings)
            self._set_up(resolve_observation(stated, Path.cwd()), stated.left_out())
        warn(self._experiment.warnings)

    @classmethod
    def _of(cls, settings: ObservationSettings, left_out: frozenset[str]) -> "Observation":
        observation = cls.__new__(cls)
        observation._set_up(settings, left_out)
        return observation

    def _set_up(self, settings: ObservationSettings, left_out: frozenset[str]) -> None:
        self._left_out = left_out
        pixels = settings.sky.grid.pixels * (1 + len(settings.every_channel)) / 2
        memory.require(_BYTES_PER_PIXEL * pixels, "use fewer pixels")
        inputs.require_named(inputs.sources(settings))
        with working(settings):
            self._experiment = experiment = Experiment.of(Inputs(settings), SetupCache())
            if settings.run.backend == "jax" and not backends.current().accelerator():
                experiment.warnings.append(starting.ON_CPU)
        model = experiment.model
        self.nside = model.grid.nside if isinstance(model.grid, Healpix) else None
        self.shape, self.lmax, self.splits = model.grid.shape, model.lmax, model.splits
        self.frame, self.r, self.sky_fraction = experiment.frame, experiment.r, model.sky_fraction
        fields, self.notes, self.tensors = model.fields, experiment.notes, experiment.tensors
        self.channels = fields.channel_names
        self.spectra = names(fields.shown_spectra)
        self.theory = by_pair(model.theory, fields)
        self.transfer = by_channel(
            channel_model.transfer for channel_model in model.channels.values()
        )
        # The fingerprint is stored, because a pickled copy of the model would get a different one.
        self._fingerprint = fingerprint(model)

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_fingerprint"):
            raise AttributeError("an Observation cannot be changed. Make a new Observation.")
        super().__setattr__(name, value)

    @property
    def wcs(self) -> Any:
        """The geometry of CAR maps, as astropy's WCS, which pixell uses. It is None on HEALPix."""
        return self._experiment.wcs

    @property
    def mask(self) -> Array:
        """The mask, which is zero where there are no hits.

        It has the observation's `shape`, after a channel axis if there are several channels.
        """
        model = self._experiment.model
        return model.grid.shaped(by_channel(channel.mask for channel in model.channels.values()))

    @property
    def hits(self) -> Array:
        """The hit counts, with shape ([channel,] pixel), scaled to a mean of 1 where observed."""
        model = self._experiment.model
        return model.grid.shaped(
            by_channel(channel.hit_counts for channel in model.channels.values())
        )

    @cached_property
    def _checked_experiment(self) -> Experiment:
        """The experiment, after a test of whether the user's simulated skies hold their noise."""
        with in_library():
            require_noise_as_stated(self._experiment)
        return self._experiment

    def __repr__(self) -> str:
        models = self._experiment.model.channels.values()
        terms = dict.fromkeys(
            name.split()[0] for channel_model in models for name in channel_model.noise.terms
        )
        noise = ", ".join(terms) or "no"
        channels = f"{counted(len(self.channels), 'channel')}, " if self.channels else ""
        filtered = ", filtered" if self._experiment.model.is_filtered else ""
        splits = f" in {self.splits} splits" if self.splits > 1 else ""
        return (
            f"<Observation: {channels}{self._experiment.model.grid}, lmax {self.lmax}, "
            f"{self.sky_fraction:.0%} of the sky, {noise} noise{splits}{filtered}>"
        )

    def simulate(self, indices: int | Iterable[int], *, seed: int | None = None) -> Array:
        """Simulate maps of signal plus noise. A campaign with the same seed uses the same maps.

        Parameters
        ----------
        indices : int or iterable of int
            The realisations, which count from 0. Each realisation depends only on its index and the
            seed.
        seed : int, optional
            The default is 1. For an observation from `build`, the default is the campaign's seed.

        Returns
        -------
        ndarray, shape ([realisation,] [channel,] [split,] 3, pixel)
            Unmasked T, Q and U in µK, after any filter, with NaN where there are no hits. The
            realisation axis is dropped for a single index. The channel and split axes are dropped
            if their length is 1. The array is marked as ``band_limited``, which tells estimators
            that no band is biased by aliasing. Skies drawn with `simulate_nside`, and signal maps
            that were made elsewhere, are not marked. On CAR the last axes are (3, ny, nx), and the
            array also says whether it is ``filtered``.

        Raises
        ------
        InputError
            If an index or the seed is invalid, or if the maps would not fit in memory. Also if the
            observation's `maps` clearly hold noise that would be added again, or clearly lack the
            noise that ``with_noise`` says they hold.
        """
        experiment = self._experiment
        seed = experiment.settings.run.seed if seed is None else seed
        seed = decode(plain({"seed": seed}), RunSettings).seed
        if not np.iterable(indices):
            return self.simulate([realisation_number(indices)], seed=seed)[0]
        wanted = indices if isinstance(indices, range) else list(cast(Iterable[int], indices))
        channels = experiment.model.channels
        shape = (
            len(wanted),
            len(channels),
            self.splits,
            len(STOKES),
            experiment.model.grid.pixels,
        )
        memory.require(8.0 * np.prod(shape, dtype=float), "simulate fewer realisations at a time")
        numbers, maps, row = [realisation_number(index) for index in wanted], np.empty(shape), 0
        with working(experiment.settings):
            for batch in self._checked_experiment.simulator(seed).batches(numbers):
                rows = maps[row : row + len(batch.wanted)]
                row += len(batch.wanted)
                for place, name in enumerate(channels):
                    for split, values in enumerate(batch.splits(name)):
                        rows[:, place, split] = np.moveaxis(np.asarray(values), -1, 0)[batch.wanted]
        for place, channel in enumerate(channels.values()):
            maps[:, place][..., channel.hits == 0] = np.nan
        maps = maps.squeeze(tuple(axis for axis in (1, 2) if shape[axis] == 1))
        return with_marks(experiment.model.grid.shaped(maps), experiment.marks)
