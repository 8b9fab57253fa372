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

    It weights the maps, takes their spectra, subtracts the noise bias, and undoes the binned
    mode-coupling matrix and the beam. The keywords are the keys of a campaign's estimator.

    Parameters
    ----------
    observation : Observation
        The sky, beam, mask and noise of the maps.
    bands : int, sequence of int or path, default 1
        A width, from `lmin`; or edges, so that ``[2, 10, 30]`` is l = 2 to 9 and 10 to 29; or a
        file of edges.
    lmin, lmax : int, optional
        The first and the last multipole, by default 2 and the observation's.
    flat_in : {"Cl", "Dl"}, default "Cl"
        Whether a band power is a mean of C_l or of l (l + 1) C_l / 2 pi.
    spectra : sequence of str, optional
        Some of TT, EE, BB, TE, TB and EB. By default it gives all, and always in that order. With
        channels, "EB" stands for all of that kind and BE too, and "EB:f093:f145" for one.
    channels : sequence of str, optional
        The channels to use, by default all.
    mask : optional
        A mask in place of the observation's, in any of the same forms.
    apodise : dict, optional
        A taper for the mask, such as ``{"method": "C2", "radius_deg": 10}``.
    epsilon : float, optional
        Weight the pixels by h / (1 + epsilon h), where h is the hits. 0 is inverse noise.
    purify_b : bool, default False
        Whether to take E's leakage out of B. The weight must then fall smoothly to zero.
    deconvolve : bool, default True
        If false, it gives the coupled spectra less the noise bias, with the beam left in.
    remove_dipole : bool or "unweighted", default True
        Whether to fit out T's monopole and dipole, under the estimator's weight. "unweighted" fits
        them evenly over the kept pixels.
    deproject : list of maps, optional
        Templates to fit out of the maps, under the square of the weight. T is fitted apart from Q
        and U. The windows and the noise bias allow for it.
    difference : list of one or two pairs, optional
        Make it a null test: ``[[0, 1], [2, 3]]`` is (0 - 1) x (2 - 3), of splits or named channels.
    noise_bias : {"model", "simulations"}, default "model"
        The second is the mean over the noise's ``maps``.
    window_accuracy : float, optional
        For filtered maps, the rms error that probes may leave in each band's mean, in units of its
        sigma. By default there is none up to the band limit 69, and 0.02 beyond.
    assume_noise : {"full", "white"}, default "full"
        With "white", it and its covariances ignore the observation's 1/f noise.
    exact_accuracy : float, optional
        The rms error that the "exact" covariance may leave in each sigma. By default it is 0.01
        wherever that is cheaper than to take every mode, which 0 asks for.
    models, covariances : optional
        The models of which `Estimator.covariance` takes the most trusted, by default "exact"; an
        even number of random vectors for each multipole, in place of `exact_accuracy`; and your own
        matrices, by name.

    Returns
    -------
    Estimator

    Raises
    ------
    InputError
        If a keyword will not do, or if the mask leaves too little sky to tell the bands apart.

    Examples
    --------
    >>> observation = mcsim.Observation(nside=16, mask="galactic")
    >>> mcsim.pcl(observation, bands=10, apodise={"method": "C2", "radius_deg": 10})
    <pcl estimator of TT EE BB TE TB EB in 4 bands over l 2-32>
    """
    return _build("pcl", observation, keys, {})


def qml(observation: Observation, **keys: Any) -> Estimator:
    """Set up a quadratic maximum-likelihood estimator.

    It filters the maps by their inverse covariance, takes their spectra, subtracts the noise bias
    and undoes the Fisher matrix. Above nside 32 or so, compress the data or iterate.

    Parameters
    ----------
    observation : Observation
        The sky, beam, mask and noise of the maps. Its theory sets the weights.
    bands, lmin, lmax, flat_in, spectra, channels, mask, remove_dipole, assume_noise
        As for `pcl`. The `lmax` can be no more than the compressed data hold.
    deproject, difference, noise_bias, exact_accuracy, models, covariances
        As for `pcl`.
    solver : {"dense", "iterative"}, optional
        By default it is dense if its matrices fit in memory. The other needs none.
    variance_loss : float, default 0.02
        The share of the variance that too few steps of the iteration may cost, from l = 10.
    steps, window_accuracy : optional
        In place of that, their number; and as for `pcl`, by default 0.025 beyond l = 33.
    compress_lmax : int, optional
        Keep only the modes of the hit-weighted map up to this multipole.
    nside, smooth_fwhm_deg : int and float, optional
        In place of that, smooth the masked map (by default by 80 degrees / nside) and resample it.
    allow_for_aliasing : bool, default True
        Whether the weights allow for a real sky's power beyond the band limit. If false, they are
        the optimum for a band-limited sky, and a real map loses more bands.
    reshape : bool, default True
        Whether to weight T and polarisation apart. If false, the weights are fully optimal.
    deconvolve : bool, default True
        If false, it gives the rescaled spectra, with the beam left in.

    Returns
    -------
    Estimator

    Raises
    ------
    InputError
        If a keyword will not do, or if the matrices would not fit in memory.

    Examples
    --------
    >>> observation = mcsim.Observation(nside=16, mask="galactic", noise=mcsim.Noise(sigma_p_uk=1))
    >>> mcsim.qml(observation, bands=5, compress_lmax=16, lmax=11, spectra=["EE", "BB"])
    <qml estimator of EE BB in 2 bands over l 2-11>
    """
    return _build("qml", observation, keys, {})


def hybrid(inputs: Sequence[Estimator], **keys: Any) -> Estimator:
    """Combine several estimators of one observation into the one of least variance.

    Parameters
    ----------
    inputs : sequence of Estimator
        Two or more deconvolved estimators with the same bands. At most one may be qml.
    join : {"where_better", "overwrite", "covariance"}, default "where_better"
        Up to the transition, qml replaces the rest only in the bands where it is better; or in all
        of them; or it is one more input there.
    allow_for_aliasing : bool, default True
        Whether to take a band that one input withholds from the others.
    transition_ell : int, optional
        The last multipole that qml serves. By default it is chosen, and given in ``chosen``.
    combine : {"per_spectrum", "all_spectra"}, default "per_spectrum"
        The second gains a little, but lets an error in one spectrum reach the others.
    weights_model : {"exact", "narrow_kernel"}, optional
        The covariance that sets the weights; by default "exact".
    bands, lmin, lmax, flat_in, spectra, channels, exact_accuracy, models, covariances
        As for `pcl`. The bands are by default those of the inputs. An `exact_accuracy` or `probes`
        also serves the weights.

    Returns
    -------
    Estimator
        It is applied to maps like any other.

    Raises
    ------
    InputError
        If a keyword will not do, or if the inputs cannot be combined.

    Examples
    --------
    >>> observation = mcsim.Observation(nside=8, mask="galactic", noise=mcsim.Noise(sigma_p_uk=1))
    >>> low = mcsim.qml(observation, bands=3, compress_lmax=10, lmax=7)
    >>> best = mcsim.hybrid([low, mcsim.pcl(observation, bands=3)], transition_ell=7)
    >>> best(observation.simulate(0)).shape
    (6, 5)
    """
    if not isinstance(inputs, list | tuple) or len(set(map(id, inputs))) < max(len(inputs), 2):
        raise InputError("a hybrid takes a list of two or more different estimators, each once.")
    require_same_observation(list(inputs))
    named = {f"input {number} ({one.kind})": one for number, one in enumerate(inputs)}
    return _build("hybrid", inputs[0].observation, keys | {"inputs": list(named)}, named)


def build(campaign: CampaignLike, *, overrides: Overrides = None) -> dict[str, Estimator]:
    """Set up the estimators of a campaign in memory, with no folder.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict of the same shape.
    overrides : dict, optional
        Other values for some dotted keys, such as ``{"sky.nside": 32}``.

    Returns
    -------
    dict of Estimator
        By name. They share one ``observation``, whose `simulate` gives the campaign's skies.

    Raises
    ------
    InputError
        For whatever `run` would refuse.

    Examples
    --------
    >>> mcsim.build({"sky": {"nside": 8}, "estimators": {"flat": {"kind": "pcl", "bands": 5}}})
    {'flat': <pcl estimator of TT EE BB TE TB EB in 3 bands over l 2-16>}
    """
    raw = file.RawCampaign.of(campaign)
    definition = raw.resolved(overrides)
    with about(definition.name):
        observation = Observation._of(definition.settings, definition.left_out)
        names = memory.iterating(
            definition, {}, lambda one: observation._experiment.sky_fraction([one])
        )
    definition = raw.resolved(overrides, names) if names else definition
    with about(definition.name):
        for name, spec in definition.specs.items():
            with about(f"estimators.{name}"):
                _check_before_building(spec, observation._experiment)
                warn(_notices(spec, observation._experiment))
        estimators = Estimators(observation._experiment, definition.specs)
        with working(observation._experiment.settings):
            built = {name: estimators[name] for name in definition.settings.estimators}
    own = [
        notice.about(f"estimators.{name}") for name, one in built.items() for notice in one.warnings
    ]
    warn(observation._experiment.warnings + own)
    return {name: Estimator(observation, one) for name, one in built.items()}


def _build(
    kind: str, observation: Observation, keys: dict[str, Any], inputs: Mapping[str, Estimator]
) -> Estimator:
    if not isinstance(observation, Observation):
        raise InputError(f"{kind} takes an mcsim.Observation first, and then keywords.")
    if "kind" in keys:
        raise InputError(f"`kind` is not a keyword of {kind}. Remove it.")
    experiment = observation._experiment
    specs = {name: one._built.spec for name, one in inputs.items()}
    with in_library(), working(experiment.settings):
        config = decode(plain(keys | {"kind": kind}, ("estimators", kind)), AnyConfig)
        spec = resolve_estimator(kind, config, experiment.settings.size(), specs, Path.cwd())
        require_named(named := sources(spec.config, f"estimators.{kind}"))
        files = Inputs(experiment.settings, sources=named)
        if memory.must_iterate(
            spec, experiment.settings.size, lambda: experiment.sky_fraction([spec], files)
        ):
            config = memory.with_iteration(config)
            spec = resolve_estimator(kind, config, experiment.settings.size(), specs, Path.cwd())
        _check_before_building(spec, experiment, files)
        warn(_notices(spec, experiment), depth=2)
        built = experiment.build(spec, {name: one._built for name, one in inputs.items()}, files)
        _, doubts = remarks_on_own_masks(experiment.inputs, files, experiment.frame)
    warn([*files.summary.warnings, *doubts, *built.warnings], depth=2)
    return Estimator(observation, built)


def _notices(spec: Spec, experiment: Experiment) -> list[str]:
    """Return the time that a hybrid's exact weights will take, if that is long."""
    is_exact = isinstance(spec.config, HybridConfig) and spec.config.weights_model == EXACT
    return (
        [notice]
        if is_exact
        and (
            notice := effort.notice_of_exact(
                experiment.settings, spec, experiment.model.sky_fraction
            )
        )
        else []
    )


def _check_before_building(spec: Spec, experiment: Experiment, files: Inputs | None = None) -> None:
    size = experiment.settings.size(experiment.sky_fraction([spec], files))
    memory.require(memory.bytes_to_build(spec, size), spec.config.cost(spec.layout, size).cure)
    for model in spec.config.covariances:
        supplied_covariance(spec, model)
