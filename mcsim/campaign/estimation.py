"""estimate: a campaign's estimators on one observed map."""

import io
import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py
import msgspec
import numpy as np

from mcsim.assembly.experiment import Estimators
from mcsim.assembly.maps.intake import Admitted, Intake, require_a_band
from mcsim.assembly.maps.skies import Skies
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.names import RESULTS
from mcsim.base.wording import joined
from mcsim.campaign import pixel_fits, reference_skies, replay
from mcsim.campaign.draft import new_results
from mcsim.campaign.prediction import write_prediction
from mcsim.campaign.samples import Hybrids
from mcsim.campaign.setting_up import announce, begin, observe, read_inputs
from mcsim.config import file, identity
from mcsim.config.decoding import decode, encode
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides, PathLike
from mcsim.config.keys import RunSettings
from mcsim.covariance import MEASURED
from mcsim.estimators import AnyConfig
from mcsim.estimators.aliasing import Aliasing
from mcsim.estimators.bands import Layout
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.io.source import checksum
from mcsim.parallel import team
from mcsim.parallel.session import session
from mcsim.results import consistency, layout, null_tests, parameter_fits, sky
from mcsim.results.estimator import EstimatorResult
from mcsim.results.fitting import LinearFit, aliasing_of
from mcsim.results.reader import Results, load
from mcsim.sphere.labels import fields_in, stokes_of
from mcsim.store import folder, hdf, resuming
from mcsim.store.manifest import NAME, Manifest
from mcsim.store.stored_cache import StoredCache
from mcsim.verdicts.requests import NullTestSettings

MapLike = PathLike | Mapping[str, Any] | Array


def estimate(
    campaign: CampaignLike,
    maps: MapLike | Sequence[MapLike],
    out: PathLike | None,
    *,
    simulations: PathLike | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Results:
    """Apply a campaign's estimators to an observed map, and test it against the theory.

    Parameters
    ----------
    campaign, overrides, quiet
        As for `run`.
    maps : map, or list of maps by channel and then by split
        A map is a path, a table such as ``{"file": path, "units": "mK"}``, or an array (Stokes,
        pixel) in µK, RING and COSMO. From T alone, or Q and U alone, it gives those spectra. The
        list may be flat or nested, or a dict by the names of the channels. A map that already
        carries the estimators' weight has ``"premasked": True`` in its table. One that was
        synthesised up to sky.lmax has ``"band_limited": True``; of any other, the bands that power
        beyond sky.lmax would spoil are NaN.
    out : path or None
        The folder for the results. With None they are held in memory, and no file is left.
    simulations : path, optional
        The output folder of the same campaign. Its set-up is reused, and the map is ranked among
        its realisations.

    Returns
    -------
    Results
        With one sample, each estimator's ``consistency``, and any ``null_tests``.

    Raises
    ------
    InputError
        If the maps do not fit the campaign, as for an `Estimator`, or if `out` holds simulations.
    """
    if out is None:
        return _in_memory(campaign, maps, simulations, overrides, quiet)
    out = Path(out)
    with session(quiet) as work:
        whole, checksums = begin(
            campaign, overrides, work, simulations=Path(simulations) if simulations else None
        )
        if (out / NAME).exists():
            raise InputError(
                f"{out} holds a campaign, whose results would be replaced. Give another output "
                f"folder, and --simulations {out} to rank the map among its realisations."
            )
        folder.protect_results(out)
        home, finished, known = Path(simulations or out), None, None
        if simulations is not None:
            finished = load(home)
            known = _require_same(home, whole, checksums, finished)
        skies = _read(maps, whole)
        stokes = skies.stokes
        definition = _for_map(whole, stokes)
        wants_pixels = pixel_fits.is_wanted(whole)
        if wants_pixels and any(facts.premasked for facts in skies.facts):
            raise InputError(
                "the pixel likelihood cannot read a premasked map. Give the map without its "
                'weight, or remove "pixel" from fit.likelihood.'
            )

        inputs = read_inputs(definition, work, home, known)
        cache = StoredCache(home / "setup", work)
        with cache.locked():
            experiment = observe(definition, inputs, cache, work)
            chosen = resuming.stored_choices(known, definition, checksums)
            estimators = Estimators(experiment, definition.specs, chosen)
            experiment.model.require_all_stokes(stokes)
            replay.require_same_code(home, whole, known, estimators, work)
            admitted, rows = _measure(skies, whole, definition, estimators)
            aliased = _aliasing(estimators, admitted)
            if aliased and known and known.pins:
                _require_keys_of_a_real_map(whole, file.read(campaign, overrides), home)
            splits = {name: stack[0] for name, stack in admitted.stacks.items()}
            notes = admitted.notes
            warnings = admitted.warnings + _lacking_fields(whole, definition, stokes)
            announce(notes, warnings, work)
            example = {name: maps.mean(axis=0) for name, maps in splits.items()}
            work.team.on_root(lambda: out.mkdir(parents=True, exist_ok=True))
            prediction = write_prediction(
                definition, estimators, checksums, cache.folder, known, work, example
            )
            add_pixel_fit = None
            if wants_pixels:
                with hdf.reading(prediction) as predicted:
                    add_pixel_fit = pixel_fits.of_maps(
                        whole,
                        experiment,
                        predicted,
                        splits,
                        stokes,
                        band_limited=not admitted.is_real[0],
                    )
            drawn = {}
            if finished is None or len(finished.independent_rows) < FEWEST_REALISATIONS:
                with hdf.reading(prediction) as predicted, about(definition.name):
                    drawn = reference_skies.draw(definition, estimators, predicted, work.team)

        def complete(results: h5py.File) -> None:
            provenance = json.loads(results.attrs["provenance"])
            provenance["notes"] += notes
            provenance["warnings"] += warnings
            provenance["checksums"] |= {facts.name: checksum(facts.name) for facts in skies.facts}
            results.attrs["provenance"] = json.dumps(provenance)
            results["sky/example"][...] = sky.previews(example.values())
            powers = Hybrids.of(definition, results, list(definition.specs)).complete(rows, 1)
            for name, bands in definition.layouts.items():
                group = results[layout.estimator_path(name)]
                values = powers[name].reshape(bands.shape)
                if aliased:
                    values = np.where(aliased[name].withheld, np.nan, values)
                    group["aliasing"] = aliased[name].excess
                group["samples"][0] = group["mean"] = values
                simulated = None if finished is None else finished[name]
                consistency.add(name, results, simulated, drawn.get(name))
                if whole.settings.fit and not definition.specs[name].config.is_null_test:
                    _fit(results, name, bands, whole, simulated)
            if add_pixel_fit:
                add_pixel_fit(results)
            if whole.settings.fit and whole.settings.fit.parameters:
                results.attrs["likelihoods"] = list(whole.settings.fit.likelihoods)
            _add_null_tests(results, definition, finished, drawn)

        counts = dict.fromkeys(definition.specs, 1)
        with new_results(out, prediction, definition, "estimate", counts, work) as draft:
            draft.edit(complete)
    return load(out)


def _read(maps: Any, campaign: Campaign) -> Skies:
    settings = campaign.settings
    antenna = any(keys.frequency_ghz or keys.bandpass for keys in settings.every_channel.values())
    return Skies.read_one(maps, settings.size().fields, settings.splits, antenna)


def _measure(
    skies: Skies, whole: Campaign, applied: Campaign, estimators: Estimators
) -> tuple[Admitted, dict[str, Array]]:
    """Check the maps, and return them with a row of band powers for each estimator but hybrids."""
    experiment, stokes = estimators.experiment, skies.stokes
    if not (pixel_fits.is_wanted(whole) or experiment.model.is_filtered):
        spectra = [spectrum for bands in applied.layouts.values() for spectrum in bands.spectra]
        stokes = stokes_of(fields_in(spectra))
    kept = {name: experiment.kept(applied.specs.values(), name) for name in skies.channels}
    intake = Intake(estimators, kept, whole.left_out, bool(whole.settings.effects))
    intake.require_noise_levels()
    admitted = intake.admit(skies, stokes)
    masked = {name: np.where(kept[name], stack, 0) for name, stack in admitted.stacks.items()}
    with about(applied.name):
        measuring = {name: estimators[name] for name in applied.row_lengths}
    powers, doubts = intake.measure(replace(admitted, stacks=masked), measuring)
    rows = {name: values.reshape(1, -1) for name, values in powers.items()}
    return replace(admitted, warnings=admitted.warnings + doubts), rows


def _aliasing(estimators: Estimators, maps: Admitted) -> dict[str, Aliasing]:
    """Predict the aliasing of a real map. Raises InputError if it leaves no band at all."""
    if not maps.is_real[0]:
        return {}
    aliased = {name: estimators.experiment.aliasing(estimators[name]) for name in estimators.specs}
    require_a_band([each.withheld for each in aliased.values()])
    return aliased


def _require_keys_of_a_real_map(pinned: Campaign, today: Campaign, home: Path) -> None:
    """Raise InputError if an old folder lends its ideal defaults to a real map."""
    lent = []
    if today.settings.sky.pixel_window and not pinned.settings.sky.pixel_window:
        lent.append("sky.pixel_window")
    for name, spec in pinned.specs.items():
        then, now = (getattr(s.config, "remove_dipole", False) for s in (spec, today.specs[name]))
        if now and not then:
            lent.append(f"estimators.{name}.remove_dipole")
    if lent:
        raise InputError(
            f"{home} was begun before mcsim 0.3, with {joined(lent)} false by default, which is "
            "wrong for a real map. Leave out --simulations, or run them again in a new folder. If "
            "false is right for this map, state it in the campaign file."
        )


def _in_memory(
    campaign: CampaignLike,
    maps: Any,
    simulations: PathLike | None,
    overrides: Overrides,
    quiet: bool,
) -> Results:
    if team.current().size > 1:
        raise InputError("several ranks share their work through a folder. Give one as `out`.")
    with tempfile.TemporaryDirectory() as scratch:
        options: dict[str, Any] = {"simulations": simulations, "overrides": overrides}
        path = estimate(campaign, maps, scratch, quiet=quiet, **options).path
        return Results(Path(RESULTS), io.BytesIO(path.read_bytes()))


def _fit(
    file: h5py.File, name: str, bands: Layout, campaign: Campaign, simulated: EstimatorResult | None
) -> None:
    """Fit the map, under each covariance that the estimator has."""
    keys = campaign.settings.fit
    if keys is None or keys.amplitude is None:
        counts = {MEASURED: simulated.realisations} if simulated else {}
        parameter_fits.add_without_simulations(
            file, identity.as_json(campaign.settings), name, counts
        )
        return
    observed, group = EstimatorResult(name, file), file[layout.estimator_path(name)]
    for model, covariance in observed.predicted.items():
        measured_on = simulated.realisations if simulated and model == MEASURED else None
        if fit := LinearFit.of(
            file, name, bands, keys.amplitude, keys.ell, covariance, measured_on
        ):
            residual = observed.mean - observed.expected - aliasing_of(group)
            fit.write(group, model, fit.offsets(residual.reshape(1, -1)))


def _add_null_tests(
    file: h5py.File, campaign: Campaign, simulations: Results | None, drawn: Mapping[str, Array]
) -> None:
    names = [name for name, spec in campaign.specs.items() if spec.config.is_null_test]
    if not names:
        return
    own = {name: EstimatorResult(name, file) for name in names}
    powers = {name: dict(zip(one.spectra, one.mean, strict=True)) for name, one in own.items()}
    rate = (campaign.settings.null_tests or NullTestSettings()).false_alarm_rate
    if simulations is None:
        found = null_tests.judged(powers, own, np.arange(0), rate, drawn)
    else:
        found = null_tests.judged(powers, simulations, simulations.independent_rows, rate)
    file["null_tests"] = json.dumps(asdict(found))


def _lacking_fields(whole: Campaign, applied: Campaign, stokes: str) -> list[str]:
    """A warning of the estimators, and of the null tests' spectra, that the maps cannot give."""
    lost = [
        name
        for name, spec in whole.specs.items()
        if not spec.config.reads_input_spectra
        if name not in applied.specs
        or (spec.config.is_null_test and spec.layout.size > applied.layouts[name].size)
    ]
    text = (
        f"the maps hold {', '.join(stokes)} alone, so all or part of {', '.join(lost)} is left out"
        "; give maps of T, Q and U to have it all"
    )
    return [text] if lost else []


def _require_same(
    home: Path, campaign: Campaign, checksums: Mapping[str, str], finished: Results
) -> Manifest | None:
    """The manifest of the simulations. Their seed and control variates do not matter to a map."""
    if finished.command != "run":
        raise InputError(f"{home} holds no simulations. Give the output folder of `mcsim run`.")
    for name, spec in campaign.specs.items():
        simulated = name in finished and finished[name].realisations
        if not simulated and not spec.config.reads_input_spectra:
            raise InputError(
                f"{home} holds no samples of {name!r}. Add them with `mcsim run` into that folder."
            )
        if spec.inputs:  # The manifest forgets a hybrid that a later run left out.
            simulated_as = decode(finished.settings["estimators"][name], AnyConfig)
            before, now = (identity.of_estimator(name, c, {}) for c in (simulated_as, spec.config))
            if changes := identity.differences(before, now):
                raise InputError(f"in {home}, {'; '.join(changes)}. Put that back.")
    run = decode(finished.settings["run"], RunSettings)
    settings = msgspec.structs.replace(campaign.settings, run=run)
    return resuming.manifest_to_resume(home, replace(campaign, settings=settings), checksums)


def _for_map(campaign: Campaign, stokes: str) -> Campaign:
    """The campaign without its checks, effects and fit, or spectra that need maps not given."""
    table = encode(campaign.settings)
    table.update(checks=[], effects=[], fit=None)
    table["run"]["control_variates"] = False
    for name, spec in campaign.specs.items():
        entry = table["estimators"][name]
        kept = [one.name for one in spec.layout.spectra if set(stokes_of(one)) <= set(stokes)]
        if kept != entry["spectra"]:
            entry["models"] = [m for m in entry["models"] if m not in spec.config.covariances]
            entry.update(spectra=kept, covariances={})
        orphaned = any(other not in table["estimators"] for other in spec.inputs)
        if spec.config.reads_input_spectra or orphaned or not kept:
            del table["estimators"][name]
    if not table["estimators"]:
        raise InputError(
            f"{campaign.name}: no estimator applies to a map that holds "
            f"{', '.join(stokes) or 'nothing'}. Add a pcl or qml estimator of its spectra."
        )
    return replace(file.read(table), name=campaign.name)
