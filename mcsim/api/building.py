"""The public functions that build estimators."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcsim.api.estimator import Estimator, require_same_observation
from mcsim.api.observation import Observation
from mcsim.api.working import warn, working
from mcsim.assembly.experiment import Estimators, Experiment, supplied_covariance
from mcsim.assembly.footprint import remarks_on_own_masks
from mcsim.assembly.inputs import Inputs
from mcsim.base.errors import InputError, about
from mcsim.base.notices import in_library
from mcsim.config import file
from mcsim.config.decoding import decode
from mcsim.config.file import CampaignLike, Overrides
from mcsim.config.inputs import require_named, sources
from mcsim.config.plain import plain
from mcsim.config.resolution import resolve_estimator
from mcsim.costs import effort, memory
from mcsim.covariance import EXACT
from mcsim.estimators import AnyConfig
from mcsim.estimators.base import Spec
from mcsim.estimators.hybrid.joining import HybridConfig


def pcl(observation: Observation, **keys: Any) -> Estimator:
    """Set up a pseudo-C_l (MASTER) estimator.

    The estimator weights the maps, computes their spectra and subtracts the noise bias. It then
    deconvolves the binned mode-coupling matrix and the beam. The keywords are the keys of an
    estimator in a campaign file.

    Parameters
    ----------
    observation : Observation
        The sky, beam, mask and noise of the maps.
    bands : int, sequence of int or path, default 1
        One number is the width of every band, and the first band starts at `lmin`. A list or a file
        gives the band edges. The edges ``[2, 10, 30]`` give two bands, l = 2 to 9 and l = 10 to 29.
    lmin, lmax : int, optional
        The first and the last multipole, by default 2 and the observation's `lmax`.
    flat_in : {"Cl", "Dl"}, default "Cl"
        Whether a band power is a mean of C_l or of l (l + 1) C_l / 2 pi.
    spectra : sequence of str, optional
        Some of TT, EE, BB, TE, TB and EB. The default is all six. The result always has them in
        that order. With channels, "EB" means EB and BE between all the channels, and "EB:f093:f145"
        means one spectrum.
    channels : sequence of str, optional
        The channels to use, by default all.
    mask : optional
        A mask to use instead of the observation's mask, in any form that `Observation` accepts.
    apodise : dict, optional
        A taper for the mask, such as ``{"method": "C2", "radius_deg": 10}``.
    epsilon : float, optional
        Weight the pixels by h / (1 + epsilon h), where h is the hits. An epsilon of 0 gives
        inverse-noise weights.
    purify_b : bool, default False
        Whether to use pure B modes, which have no leakage from E. The weight must then fall
        smoothly to zero.
    deconvolve : bool, default True
        If false, the estimator returns the pseudo-spectra minus the noise bias. They are not
        corrected for mode coupling or for the beam.
    remove_dipole : bool or "unweighted", default True
        Whether to fit and subtract the monopole and dipole of T. With True, the fit uses the
        estimator's pixel weights. With "unweighted", all unmasked pixels have equal weight.
    deproject : list of maps, optional
        Templates to fit and subtract from the maps. The fit uses the square of the weight, and
        treats T separately from Q and U. The windows and the noise bias allow for the subtraction.
    difference : list of one or two pairs, optional
        Make the estimator a null test on differences of splits or of named channels. For example,
        ``[[0, 1], [2, 3]]`` is the cross-spectrum of (split 0 - split 1) and (split 2 - split 3).
    noise_bias : {"model", "simulations"}, default "model"
        Where the noise bias comes from: the noise model, or an average over the noise maps that you
        gave to `Noise` as ``maps``.
    window_accuracy : float, optional
        If the map-maker filters the maps, the band-power windows can be estimated with random probe
        vectors. This is the allowed rms error of each expected band power, in units of its sigma.
        The default is 0.02 if the observation's `lmax` is above 69. For a lower `lmax`, the windows
        are exact by default.
    assume_noise : {"full", "white"}, default "full"
        With "white", the estimator and its covariances ignore the observation's 1/f noise.
    exact_accuracy : float, optional
        The "exact" covariance can be estimated with random probe vectors. This is the allowed rms
        fractional error of each sigma. With 0, every mode is computed, and there is no error. The
        default is 0.01, unless computing every mode is cheaper.
    models : sequence of str, optional
        Names of covariance models. By default `Estimator.covariance` uses the most trusted of them.
        Without a list, the default is "exact".
    covariances : dict, optional
        Your own covariance matrices, by name. Each name can then be used as a covariance model.

    Returns
    -------
    Estimator

    Raises
    ------
    InputError
        If a keyword is unknown or invalid, or if the mask leaves too little sky to tell the bands
        apart.

    Examples
    --------
    >>> observation = mcsim.Observation(nside=16, mask="galactic")
    >>> mcsim.pcl(observation, bands=10, apodise={"method": "C2", "radius_deg": 10})
    <pcl estimator of TT EE BB TE TB EB in 4 bands over l 2-32>
    """
    return _build("pcl", observation, keys, {})


def qml(observation: Observation, **keys: Any) -> Estimator:
    """Set up a quadratic maximum-likelihood (QML) estimator.

    The estimator filters the maps with their inverse covariance, computes their spectra and
    subtracts the noise bias. It then multiplies by the inverse of the Fisher matrix. Above about
    nside 32, use `compress_lmax` or the iterative solver.

    Parameters
    ----------
    observation : Observation
        The sky, beam, mask and noise of the maps. The observation's theory sets the weights.
    bands, lmin, lmax, flat_in, spectra, channels, mask, remove_dipole, assume_noise
        As for `pcl`. If the data are compressed, `lmax` cannot exceed the highest multipole that
        they hold.
    deproject, difference, noise_bias, exact_accuracy, models, covariances
        As for `pcl`.
    solver : {"dense", "iterative"}, optional
        How to apply the inverse covariance. The default is "dense" if the dense matrices fit in
        memory. The iterative solver needs no dense matrix.
    variance_loss : float, default 0.02
        The iterative solver stops early, which raises the variance of the band powers. This is the
        allowed fractional rise at l >= 10.
    steps : int, optional
        The number of steps of the iteration, instead of `variance_loss`.
    window_accuracy : float, optional
        As for `pcl`. The default is 0.025 if the observation's `lmax` is above 33.
    compress_lmax : int, optional
        Compress the data: weight the map by its hits, and keep only the modes up to this multipole.
    nside, smooth_fwhm_deg : int and float, optional
        Another way to compress the data: smooth the masked map, and resample it at this nside. The
        default FWHM is 80 degrees / nside. This way applies only to HEALPix.
    allow_for_aliasing : bool, default True
        Whether the weights allow for a real sky's power beyond the observation's `lmax`. If false,
        the weights are optimal for a sky with no such power. Aliasing then biases more bands of a
        real map, and those bands are set to NaN.
    reshape : bool, default True
        Whether to weight T and polarisation separately. If false, the weights are fully optimal.
    deconvolve : bool, default True
        If false, the estimator returns the rescaled form of Efstathiou (2006): each band is divided
        by the sum of its row of the Fisher matrix. The result is not corrected for the beam.

    Returns
    -------
    Estimator

    Raises
    ------
    InputError
        If a keyword is unknown or invalid, or if the matrices would not fit in memory.

    Examples
    --------
    >>> observation = mcsim.Observation(nside=16, mask="galactic", noise=mcsim.Noise(sigma_p_uk=1))
    >>> mcsim.qml(observation, bands=5, compress_lmax=16, lmax=11, spectra=["EE", "BB"])
    <qml estimator of EE BB in 2 bands over l 2-11>
    """
    return _build("qml", observation, keys, {})


def ilc(observation: Observation, **keys: Any) -> Estimator:
    """Set up a harmonic internal linear combination (ILC), which cleans the CMB of foregrounds.

    The estimator brings the channels to a common beam, and adds their masked modes with the weights
    that give the least variance and keep the CMB. T, E and B have their own weights in each band.
    It then estimates the spectra of the sum as `pcl` does. The spectra are named as for one
    channel, such as "BB". The estimator's ``cleaning`` holds the weights and the residual
    foregrounds.

    Parameters
    ----------
    observation : Observation
        The sky, beams, masks and noise of two channels or more.
    weights : {"model", "data"}, default "model"
        With "model", the weights come from the observation's theory, foregrounds and noise. The
        estimator then has exact windows and an exact covariance. With "data", the weights are found
        from each map's own spectra. The band powers then lose about (n - 1) / nu of the cleaned
        signal plus noise, for n channels and nu modes in a band. On a cut sky, a faint band beside
        a bright one may gain power instead. There is no analytic covariance, and ``expected`` and
        ``windows`` are those of the model's weights.
    channels : sequence of str, optional
        The channels to combine, by default all. Only the sky that all of them see is used.
    spectra : sequence of str, optional
        Some of TT, EE, BB, TE, TB and EB. The default is all six.
    bands, lmin, lmax, flat_in, mask, apodise, epsilon, purify_b, deconvolve, remove_dipole
        As for `pcl`. All the channels get the same pixel weight, and `epsilon` uses the mean of
        their relative hits.
    deproject, noise_bias, window_accuracy, assume_noise, exact_accuracy, models, covariances
        As for `pcl`. The only analytic covariance model is "exact".
    difference
        An ILC cannot be a null test, so this keyword of `pcl` is refused.

    Returns
    -------
    Estimator

    Raises
    ------
    InputError
        If a keyword is unknown or invalid, if the channels share too little sky to tell the bands
        apart, or if ``weights="data"`` and a band has too few modes for the number of channels.

    Examples
    --------
    >>> channels = {f"f{ghz}": mcsim.Channel(frequency_ghz=ghz) for ghz in (145, 280)}
    >>> noise = mcsim.Noise(depth_p_uk_arcmin=2)
    >>> sky = mcsim.Observation(nside=8, channels=channels, foregrounds={"dust": {}}, noise=noise)
    >>> clean = mcsim.ilc(sky, bands=5, spectra=["BB"])
    >>> clean.spectra, clean.cleaning.weights["B"].shape
    (('BB',), (2, 3))
    """
    return _build("ilc", observation, keys, {})


def hybrid(inputs: Sequence[Estimator], **keys: Any) -> Estimator:
    """Combine several estimators of one observation into an estimator of minimum variance.

    Parameters
    ----------
    inputs : sequence of Estimator
        Two or more deconvolved estimators with the same bands. At most one may be qml.
    join : {"where_better", "overwrite", "covariance"}, default "where_better"
        How the qml input is used up to `transition_ell`. With "where_better", qml replaces the
        other inputs in the bands where qml is better. With "overwrite", qml replaces them in every
        band. With "covariance", qml is combined with them like any other input.
    allow_for_aliasing : bool, default True
        Aliasing in a real map can bias a band of one input. If true, the hybrid takes that band
        from the other inputs.
    transition_ell : int, optional
        The last multipole at which qml is used. By default mcsim chooses this multipole, and
        reports it in ``chosen``.
    combine : {"per_spectrum", "all_spectra"}, default "per_spectrum"
        Whether to combine each spectrum separately, or all spectra jointly. The joint combination
        has slightly less variance, but lets an error in one spectrum affect the other spectra.
    weights_model : {"exact", "narrow_kernel"}, optional
        The covariance model from which the weights of the inputs are computed. The default is
        "exact".
    bands, lmin, lmax, flat_in, spectra, channels, exact_accuracy, models, covariances
        As for `pcl`. The bands are by default those of the inputs. `exact_accuracy` also applies to
        the covariance that sets the weights.

    Returns
    -------
    Estimator
        The hybrid, which is applied to maps like any other estimator.

    Raises
    ------
    InputError
        If a keyword is unknown or invalid, or if the inputs cannot be combined.

    Examples
    --------
    >>> observation = mcsim.Observation(nside=8, mask="galactic", noise=mcsim.Noise(sigma_p_uk=1))
    >>> low = mcsim.qml(observation, bands=3, compress_lmax=10, lmax=7)
    >>> best = mcsim.hybrid([low, mcsim.pcl(observation, bands=3)], transition_ell=7)
    >>> best(observation.simulate(0)).shape
    (6, 5)
    """
    if not isinstance(inputs, list | tuple) or len(set(map(id, inputs))) < max(len(inputs), 2):
        raise InputError(
            "a hybrid needs a list of two or more different estimators",
            "List each estimator once",
            kind="too few inputs",
        )
    require_same_observation(list(inputs))
    named = {
        f"input {number} ({estimator.kind})": estimator for number, estimator in enumerate(inputs)
    }
    return _build("hybrid", inputs[0].observation, keys | {"inputs": list(named)}, named)


def build(campaign: CampaignLike, *, overrides: Overrides = None) -> dict[str, Estimator]:
    """Build the estimators that a campaign file describes, in memory and with no output folder.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict with the same keys.
    overrides : dict, optional
        Settings that replace the campaign's own, such as ``{"sky.nside": 32}``.

    Returns
    -------
    dict of Estimator
        The estimators by name. They share one ``observation``, whose `simulate` gives the
        campaign's skies.

    Raises
    ------
    InputError
        For any input that `run` would refuse.

    Examples
    --------
    >>> mcsim.build({"sky": {"nside": 8}, "estimators": {"flat": {"kind": "pcl", "bands": 5}}})
    {'flat': <pcl estimator of TT EE BB TE TB EB in 3 bands over l 2-16>}
    """
    raw = file.RawCampaign.of(campaign)
    definition = raw.resolved(overrides)
    with about(definition.name):
        observation = Observation._of(definition.settings, definition.left_out)
        too_large_for_dense = memory.iterating(
            definition, {}, lambda spec: observation._experiment.sky_fraction([spec])
        )
    definition = raw.resolved(overrides, too_large_for_dense) if too_large_for_dense else definition
    with about(definition.name):
        for name, spec in definition.specs.items():
            with about(f"estimators.{name}"):
                _check_before_building(spec, observation._experiment)
                warn([_notice_of_slow_weights(spec, observation._experiment)])
        estimators = Estimators(observation._experiment, definition.specs)
        with working(observation._experiment.settings):
            built = {name: estimators[name] for name in definition.settings.estimators}
    notices = [
        notice.about(f"estimators.{name}")
        for name, estimator in built.items()
        for notice in estimator.warnings
    ]
    warn(observation._experiment.warnings + notices)
    return {name: Estimator(observation, estimator) for name, estimator in built.items()}


def _build(
    kind: str, observation: Observation, keys: dict[str, Any], inputs: Mapping[str, Estimator]
) -> Estimator:
    """Check an estimator's keywords and build it. A hybrid combines the estimators in `inputs`."""
    if not isinstance(observation, Observation):
        raise InputError(
            f"the first argument of {kind} must be an mcsim.Observation",
            "Give every other setting as a keyword",
            kind="wrong type",
        )
    if "kind" in keys:
        raise InputError(f"`kind` is not a keyword of {kind}", "Remove `kind`", kind="unknown key")
    experiment = observation._experiment
    specs = {name: estimator._built.spec for name, estimator in inputs.items()}
    with in_library(), working(experiment.settings):
        config = decode(plain(keys | {"kind": kind}, ("estimators", kind)), AnyConfig)
        spec = resolve_estimator(kind, config, experiment.settings, specs, Path.cwd())
        input_files = sources(spec.config, f"estimators.{kind}")
        require_named(input_files)
        files = Inputs(experiment.settings, sources=input_files)
        if memory.must_iterate(
            spec, experiment.settings.size, lambda: experiment.sky_fraction([spec], files)
        ):
            config = memory.with_iteration(config)
            spec = resolve_estimator(kind, config, experiment.settings, specs, Path.cwd())
        _check_before_building(spec, experiment, files)
        warn([_notice_of_slow_weights(spec, experiment)], depth=2)
        built = experiment.build(
            spec, {name: estimator._built for name, estimator in inputs.items()}, files
        )
        _, doubts = remarks_on_own_masks(experiment.inputs, files, experiment.frame)
    warn([*files.summary.warnings, *doubts, *built.warnings], depth=2)
    return Estimator(observation, built)


def _notice_of_slow_weights(spec: Spec, experiment: Experiment) -> str:
    """Return a warning if the exact covariance for a hybrid's weights will be slow, or else ""."""
    if not (isinstance(spec.config, HybridConfig) and spec.config.weights_model == EXACT):
        return ""
    return effort.notice_of_exact(experiment.settings, spec, experiment.model.sky_fraction)


def _check_before_building(spec: Spec, experiment: Experiment, files: Inputs | None = None) -> None:
    """Raise InputError if building the estimator needs too much memory.

    A covariance that the user supplied is checked too, and is refused if it is invalid.
    """
    size = experiment.settings.size(experiment.sky_fraction([spec], files))
    memory.require(memory.bytes_to_build(spec, size), spec.config.cost(spec.layout, size).cure)
    for model in spec.config.covariances:
        supplied_covariance(spec, model)
