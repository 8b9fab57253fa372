"""Applies a campaign's estimators to one observed map, and tests the map against the theory."""

import io
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from mcsim.assembly.experiment import Estimators, names_of_own_effects
from mcsim.assembly.maps.intake import Admitted, Intake
from mcsim.assembly.maps.skies import GivenSkies
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.names import RESULTS
from mcsim.base.notices import Notice
from mcsim.base.wording import joined
from mcsim.campaign import pixel_fits, replay
from mcsim.campaign.prediction import write_prediction
from mcsim.campaign.reduction import new_results, write_fits_without_simulations
from mcsim.campaign.setting_up import begin, cache_in, observe, read_inputs
from mcsim.campaign.simulation import measure_rows
from mcsim.config import file, identity
from mcsim.config.decoding import encode
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides, PathLike
from mcsim.costs.effort import effort, typical_seconds
from mcsim.covariance import FULL
from mcsim.estimators.aliasing import Aliasing
from mcsim.estimators.withheld import nothing_left
from mcsim.inference.judging import FEWEST_REALISATIONS
from mcsim.io.source import checksum
from mcsim.parallel import team
from mcsim.parallel.session import session
from mcsim.parallel.team import Team
from mcsim.sphere.labels import fields_in, stokes_of
from mcsim.store import migration, resuming
from mcsim.store.manifest import NAME, Manifest
from mcsim.store.reading import ResultsFile
from mcsim.store.writing import ResultsWriter
from mcsim.verdicts.consistency import NullTestSet, judge_null_tests, tested_map
from mcsim.verdicts.covariances import SampleMoments
from mcsim.verdicts.record import Record
from mcsim.verdicts.requests import NullTestSettings

MapLike = PathLike | Mapping[str, Any] | Array

_MOST_SKIES = 999
_FEWEST_SKIES = 199  # a PTE from fewer simulated skies is no better than the analytic PTE
_SECONDS = 20  # the time allowed for drawing skies, on a typical core
_FIRST_INDEX = 2**30  # above any campaign's realisations, since the map may be one of those


def estimate(
    campaign: CampaignLike,
    maps: MapLike | Sequence[MapLike],
    out: PathLike | None,
    *,
    simulations: PathLike | None,
    overrides: Overrides,
    quiet: bool,
) -> tuple[ResultsFile, Campaign]:
    """Measure the band powers of an observed map, and test them against the theory.

    Returns the results, and the campaign without the parts that do not apply to this map.
    """
    if out is None:
        return _in_memory(campaign, maps, simulations, overrides, quiet)
    out = Path(out)
    with session(quiet) as work:
        full_campaign, checksums = begin(
            campaign, overrides, work, simulations=Path(simulations) if simulations else None
        )
        if (out / NAME).exists():
            raise InputError(
                f"{out} holds a campaign, whose results would be replaced",
                f"Give another output folder. To compare the map with that campaign's "
                f"realisations, add --simulations {out}",
                kind="another campaign",
            )
        resuming.protect_results(out)
        home, finished, manifest = Path(simulations or out), None, None
        if simulations is not None:
            finished = ResultsFile.checked(home)
            manifest = _require_same(home, full_campaign, checksums, finished)
        skies = _read(maps, full_campaign)
        stokes = skies.stokes
        applied = _for_map(full_campaign, stokes)
        wants_pixels = pixel_fits.is_wanted(full_campaign)
        if wants_pixels and any(facts.premasked for facts in skies.facts):
            raise InputError(
                "the pixel likelihood cannot use a premasked (already weighted) map",
                'Give the map without its weight, or remove "pixel" from fit.likelihood',
                kind="conflicting keys",
            )

        inputs = read_inputs(applied, work, home, manifest)
        cache = cache_in(home, applied, work)
        with cache.locked():
            experiment = observe(applied, inputs, cache, work)
            chosen = resuming.stored_choices(manifest, applied, checksums)
            estimators = Estimators(experiment, applied.specs, chosen)
            experiment.model.require_all_stokes(stokes)
            replay.require_same_code(home, full_campaign, manifest, estimators, work)
            replay.require_same_inputs(home, full_campaign, manifest, estimators, work)
            admitted, rows = _measure(skies, full_campaign, applied, estimators)
            aliased = _aliasing(estimators, admitted)
            if aliased and manifest and manifest.has_old_defaults:
                written = file.RawCampaign.of(campaign)
                today = written.resolved(overrides, migrate=migration.replace_removed_keys)
                _require_keys_of_a_real_map(full_campaign, today, home)
            splits = {name: stack[0] for name, stack in admitted.stacks.items()}
            warnings = admitted.warnings + _lacking_fields(full_campaign, applied, stokes)
            work.announce(admitted.notes, warnings)
            example = {name: maps.mean(axis=0) for name, maps in splits.items()}
            work.team.on_root(lambda: out.mkdir(parents=True, exist_ok=True))
            prediction = write_prediction(
                applied, estimators, checksums, cache.folder, manifest, work, example
            )
            pixel_fit, drawn = None, {}
            with ResultsFile(prediction, applied.settings) as predicted:
                if wants_pixels:
                    pixel_fit = pixel_fits.of_maps(
                        full_campaign,
                        experiment,
                        predicted,
                        splits,
                        stokes,
                        band_limited=not admitted.is_real[0],
                    )
                if finished is None or len(finished.independent_rows) < FEWEST_REALISATIONS:
                    with about(applied.name):
                        drawn = _reference_skies(applied, estimators, predicted, work.team)

        def complete(writer: ResultsWriter) -> None:
            with ResultsFile(prediction, applied.settings) as predicted:
                provenance = predicted.provenance
                provenance["notes"] += admitted.notes
                provenance["warnings"] += warnings
                provenance["checksums"] |= {
                    facts.name: checksum(facts.name) for facts in skies.facts
                }
                writer.provenance(provenance)
                writer.example(example.values())
                powers = predicted.hybrids(applied.specs).complete(rows, 1)
                records = {}
                for name in applied.specs:
                    observed = _record_of_map(
                        predicted.record(name), powers[name], aliased.get(name)
                    )
                    observed = _naming_own_effects(observed, full_campaign)
                    simulated = finished.record(name) if finished else None
                    records[name] = tested_map(observed, simulated, drawn.get(name))
                    writer.observed_map(records[name])
                write_fits_without_simulations(writer, full_campaign, predicted, records.values())
                if pixel_fit:
                    writer.pixel_fits(pixel_fit)
                if tests := _null_tests(records, applied, finished, drawn):
                    writer.null_tests(tests)

        counts = dict.fromkeys(applied.specs, 1)
        with new_results(out, prediction, applied, "estimate", counts, work) as draft:
            draft.edit(complete)
    return ResultsFile(out / RESULTS), applied


def _read(maps: Any, campaign: Campaign) -> GivenSkies:
    settings = campaign.settings
    antenna = any(keys.frequency_ghz or keys.bandpass for keys in settings.every_channel.values())
    return GivenSkies.read_one(
        maps, settings.size().fields, settings.splits, settings.sky.grid, antenna
    )


def _measure(
    skies: GivenSkies, full_campaign: Campaign, applied: Campaign, estimators: Estimators
) -> tuple[Admitted, dict[str, Array]]:
    """Check the user's observed maps, and measure their band powers.

    Returns the checked maps and the band powers. Hybrid estimators are not measured here.
    """
    experiment, stokes = estimators.experiment, skies.stokes
    if not (pixel_fits.is_wanted(full_campaign) or experiment.model.is_filtered):
        spectra = [spectrum for bands in applied.layouts.values() for spectrum in bands.spectra]
        stokes = stokes_of(fields_in(spectra))
    kept = {name: experiment.kept(applied.specs.values(), name) for name in skies.channels}
    intake = Intake(estimators, kept, full_campaign.left_out, bool(full_campaign.settings.effects))
    intake.require_noise_levels()
    admitted = intake.admit(skies, stokes)
    masked = {name: np.where(kept[name], stack, 0) for name, stack in admitted.stacks.items()}
    with about(applied.name):
        measuring = {name: estimators[name] for name in applied.row_lengths}
    powers, doubts = intake.measure(replace(admitted, stacks=masked), measuring)
    rows = {name: values.reshape(1, -1) for name, values in powers.items()}
    return replace(admitted, warnings=admitted.warnings + doubts), rows


def _aliasing(estimators: Estimators, maps: Admitted) -> dict[str, Aliasing]:
    """Predict the bias that aliasing causes in each estimator's band powers of a real map.

    The result is empty for a band-limited map. Raises InputError if the bias is too large in every
    band of every estimator.
    """
    if not maps.is_real[0]:
        return {}
    aliased = {name: estimators.experiment.aliasing(estimators[name]) for name in estimators.specs}
    if all(aliasing.withheld.all() for aliasing in aliased.values()):
        raise InputError(nothing_left())
    return aliased


def _require_keys_of_a_real_map(pinned: Campaign, today: Campaign, home: Path) -> None:
    """Raise InputError if old simulations lack the pixel window or the removal of the dipole.

    A real map needs both, but before mcsim 0.3 both were off by default. `pinned` is the campaign
    with the old defaults of the simulations' folder `home`. `today` is the same campaign with the
    current defaults.
    """
    old_keys = []
    if today.settings.sky.pixel_window and not pinned.settings.sky.pixel_window:
        old_keys.append("sky.pixel_window")
    for name, spec in pinned.specs.items():
        then, now = (getattr(s.config, "remove_dipole", False) for s in (spec, today.specs[name]))
        if now and not then:
            old_keys.append(f"estimators.{name}.remove_dipole")
    if old_keys:
        raise InputError(
            f"{home} was begun before mcsim 0.3, with {joined(old_keys)} false by default, which "
            "is wrong for a real map",
            "Leave out --simulations, or run the simulations in a new folder. If false is right "
            "for this map, set it explicitly in the campaign file",
            kind="old defaults",
        )


def _in_memory(
    campaign: CampaignLike,
    maps: Any,
    simulations: PathLike | None,
    overrides: Overrides,
    quiet: bool,
) -> tuple[ResultsFile, Campaign]:
    if team.current().size > 1:
        raise InputError(
            "a run on several MPI ranks needs an output folder, in which they share their work",
            "Give a folder as `out`",
            kind="needs a folder",
        )
    with tempfile.TemporaryDirectory() as scratch:
        stored, applied = estimate(
            campaign, maps, scratch, simulations=simulations, overrides=overrides, quiet=quiet
        )
        return ResultsFile(Path(RESULTS), contents=io.BytesIO(stored.path.read_bytes())), applied


def _record_of_map(predicted: Record, powers: Array, aliasing: Aliasing | None) -> Record:
    """Return a copy of an estimator's results that also holds an observed map's band powers.

    The band powers that aliasing would bias are set to NaN.
    """
    values = powers.reshape(predicted.expected.shape)
    if aliasing:
        values = np.where(aliasing.withheld, np.nan, values)
    return replace(
        predicted,
        samples=values[None],
        moments=SampleMoments(values),
        is_observed=True,
        aliasing=aliasing.excess if aliasing else None,
    )


def _naming_own_effects(record: Record, campaign: Campaign) -> Record:
    """Note in a map's results that the `full` covariance leaves out the user's [[effects]]."""
    if FULL not in record.models:
        return record
    names = dict.fromkeys([*record.without_term(FULL), *names_of_own_effects(campaign.settings)])
    full = replace(record.model(FULL), without_term=tuple(names))
    return replace(record, models={**record.models, FULL: full})


def _null_tests(
    records: Mapping[str, Record],
    campaign: Campaign,
    simulations: ResultsFile | None,
    drawn: Mapping[str, Array],
) -> NullTestSet | None:
    powers = {
        name: dict(zip(record.spectra, record.mean, strict=True))
        for name, record in records.items()
        if record.is_null_test
    }
    if not powers:
        return None
    rate = (campaign.settings.null_tests or NullTestSettings()).false_alarm_rate
    if simulations is None:
        return judge_null_tests(powers, records, np.arange(0), rate, drawn)
    simulated = {name: simulations.record(name) for name in powers}
    return judge_null_tests(powers, simulated, simulations.independent_rows, rate)


def _lacking_fields(full_campaign: Campaign, applied: Campaign, stokes: str) -> list[str]:
    """Return a warning if the maps lack Stokes parameters that some estimators need."""
    lost = [
        name
        for name, spec in full_campaign.specs.items()
        if not spec.config.reads_input_spectra
        if name not in applied.specs
        or (spec.config.is_null_test and spec.layout.size > applied.layouts[name].size)
    ]
    cause = (
        f"the maps hold {', '.join(stokes)} alone, so all or part of {', '.join(lost)} is left out"
    )
    cure = "Give maps of T, Q and U to get all the spectra"
    return [Notice(cause, cure, kind="missing stokes")] if lost else []


def _require_same(
    home: Path, campaign: Campaign, checksums: Mapping[str, str], finished: ResultsFile
) -> Manifest | None:
    """Raise InputError unless the simulations in `home` were made with the settings of `campaign`.

    The settings in [run], such as the seed, may differ: they do not affect the band powers of an
    observed map.

    Returns the contents of the folder's campaign.json, if it has one.
    """
    if finished.command != "run":
        raise InputError(
            f"{home} holds no simulations",
            "Give the output folder of `mcsim run`",
            kind="too few skies",
        )
    for name, spec in campaign.specs.items():
        simulated = name in finished.names and finished.record(name).realisations
        if not simulated and not spec.config.reads_input_spectra:
            raise InputError(
                f"{home} holds no simulated band powers of the estimator {name!r}",
                "Run `mcsim run` with that output folder to add them",
                kind="too few skies",
            )
        if spec.inputs:  # campaign.json does not record a hybrid that a later run left out.
            simulated_as = finished.settings.estimators[name]
            before, now = (identity.of_estimator(name, c, {}) for c in (simulated_as, spec.config))
            if changes := identity.differences(before, now):
                raise InputError(
                    f"the simulations in {home} used other settings: {'; '.join(changes)}",
                    "Restore the earlier settings",
                    kind="another campaign",
                )
    settings = msgspec.structs.replace(campaign.settings, run=finished.settings.run)
    return resuming.manifest_to_resume(home, replace(campaign, settings=settings), checksums)


def _for_map(campaign: Campaign, stokes: str) -> Campaign:
    """Return a copy of the campaign for analysing an observed map with the parameters `stokes`.

    Spectra that need other Stokes parameters are removed. So are the tables [[checks]], [[effects]]
    and [fit].
    """
    configs: dict[str, Any] = {}
    for name, spec in campaign.specs.items():
        config, spectra = spec.config, spec.layout.spectra
        kept = tuple(
            spectrum.name for spectrum in spectra if set(stokes_of(spectrum)) <= set(stokes)
        )
        if kept != config.spectra:  # a supplied covariance would no longer have the right shape
            models = tuple(
                model for model in config.models or () if model not in config.covariances
            )
            config = msgspec.structs.replace(config, spectra=kept, models=models, covariances={})
        if kept and not config.reads_input_spectra and spec.inputs.keys() <= configs.keys():
            configs[name] = config
    if not configs:
        raise InputError(
            f"no estimator applies to a map that holds {', '.join(stokes) or 'nothing'}",
            "Add a pcl or qml estimator whose spectra need only the map's Stokes parameters",
            kind="missing stokes",
            key=campaign.name,
        )
    settings = msgspec.structs.replace(
        campaign.settings,
        run=msgspec.structs.replace(campaign.settings.run, control_variates=False),
        estimators={
            name: configs[name] for name in campaign.settings.estimators if name in configs
        },
        checks=(),
        effects=(),
        fit=None,
    )
    return replace(file.read(encode(settings)), name=campaign.name)


def _reference_skies(
    campaign: Campaign, estimators: Estimators, prediction: ResultsFile, team: Team
) -> dict[str, Array]:
    """Simulate skies to compare with an observed map, and return their band powers.

    The skies have the built-in effects, such as lensing, but none of the user's maps or code.

    The result has an array with shape (sky, spectrum, band) for each estimator. All MPI ranks share
    the work, and only rank 0 receives the result. No skies are drawn if they would take too long.
    Custom estimators are left out, because their cost is unknown.
    """
    specs = {
        name: spec
        for name, spec in campaign.specs.items()
        if all(leaf.config.kind != "custom" for leaf in spec.leaves)
    }
    campaign, experiment = replace(campaign, specs=specs), estimators.experiment
    if not (specs and (count := _affordable(campaign, experiment.model.sky_fraction))):
        return {}

    names = list(campaign.row_lengths)
    simulator = experiment.simulator_of_model(campaign.settings.run.seed)
    width, parts = experiment.model.batch_width, []
    mine = range(0, count, width)[team.rank :: team.size]
    for start in experiment.cache.progress.steps("skies to rank the map among", mine):
        indices = [_FIRST_INDEX + index for index in range(start, min(start + width, count))]
        parts.append(measure_rows(estimators, names, simulator.batches(indices)))
    if not (parts := team.gather(parts)):
        return {}
    rows = {name: np.concatenate([part[name] for part in parts]) for name in names}
    rows = prediction.hybrids(specs).complete(rows, count)
    return {name: rows[name].reshape(count, *campaign.layouts[name].shape) for name in rows}


def _affordable(campaign: Campaign, sky_fraction: float) -> int:
    """Return how many skies to simulate for comparison with an observed map.

    The result is 0 if 199 skies would take too long. The run time is estimated and not measured, so
    the result is the same on every machine.
    """
    work, typical = effort(campaign, sky_fraction), typical_seconds(campaign)
    set_up, per_sky = work.setup.seconds(typical), work.realisation.seconds(typical)
    if _FEWEST_SKIES * per_sky > max(_SECONDS, set_up):
        return 0
    return int(np.clip(max(_SECONDS, set_up / 4) / per_sky, _FEWEST_SKIES, _MOST_SKIES))
