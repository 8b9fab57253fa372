"""Compute the "prediction": the band windows, analytic covariances and expected band powers.

These results need no simulation. If an estimator's settings have not changed since the last run,
its results are copied from that run. This saves time when an estimator is added, and it keeps the
weights of a hybrid estimator exactly the same.
"""

import itertools
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from msgspec import structs

from mcsim.assembly.experiment import Estimators, Experiment, supplied_covariance
from mcsim.assembly.inputs import Inputs
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import ALGORITHM_VERSIONS, Tasks, step
from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.base.names import RESULTS
from mcsim.base.notices import Notice
from mcsim.base.version import FORMAT_VERSION, VERSION
from mcsim.config import file, identity, inputs
from mcsim.config.definition import Campaign
from mcsim.costs import effort
from mcsim.covariance import EXACT, FULL, WITHOUT_APPROXIMATION
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators import covariances
from mcsim.estimators.base import Spec
from mcsim.estimators.combination import Combination
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.inference.likelihood import indefinite_blocks
from mcsim.io import disk
from mcsim.io.source import checksum
from mcsim.observation.simulator import Simulator
from mcsim.parallel.session import Session
from mcsim.store import resuming
from mcsim.store.checksums import is_sound
from mcsim.store.manifest import Manifest
from mcsim.store.previews import preview_grid
from mcsim.store.reading import ResultsFile
from mcsim.store.stored_cache import ReadOnlyCache
from mcsim.store.writing import ResultsWriter, new_prediction, origin

_LIBRARIES = ("numpy", "scipy", "numba", "ducc0", "healpy", "h5py", "mpi4py")


def write_prediction(
    campaign: Campaign,
    estimators: Estimators,
    checksums: Mapping[str, str],
    folder: Path,
    known: Manifest | None,
    session: Session,
    example: Mapping[str, Array] | None = None,
) -> Path:
    """Write the band windows and analytic covariances to a file in `folder`, and return its path.

    Nothing is computed if an up-to-date file exists. Otherwise all MPI ranks share the work.
    `known` is the campaign.json of the last run, if any. `example` holds observed maps, which the
    report plots in place of a simulated sky.
    """
    team, experiment = session.team, estimators.experiment
    with about(campaign.name):
        checksums = {**checksums, **team.on_root(lambda: _check_supplied(campaign))}
    key = team.on_root(lambda: _key(campaign, estimators, checksums, example is None))
    path = folder / f"prediction-{key[:20]}.h5"
    if not is_sound(path, team):
        reusable = team.on_root(lambda: Reusable.of(folder, known, campaign, checksums))
        fraction = experiment.model.sky_fraction
        notices = effort.notices_of_exact(campaign, fraction, team.size, session.threads)
        for name, notice in notices.items():
            wanted = {*campaign.analytic_models(name)} & {*WITHOUT_APPROXIMATION} or {EXACT}
            if any((model, name, name) not in reusable.covariances for model in wanted):
                session.say(f"estimators.{name}: {notice}")
        with about(campaign.name):
            seed, specs = campaign.settings.run.seed, campaign.specs.values()
            is_drawn = not (example or reusable.keeps_sky)
            skies = _Example(experiment.simulator(seed, specs), path.name) if is_drawn else None
            prediction = _Prediction(campaign, estimators, reusable, skies)
            prediction.compute()
            team.on_root(lambda: prediction.write(path, checksums, example))
    notes, warnings = team.on_root(lambda: _notes_and_warnings(path))
    session.announce(
        [note for note in notes if note not in experiment.notes],
        [warning for warning in warnings if warning not in experiment.warnings],
    )
    return path


@dataclass(frozen=True)
class Reusable:
    """The stored band windows and covariances that a new run can copy instead of computing.

    They belong to the estimators whose settings have not changed since the folder's last run.
    """

    path: Path | None = None  # the file that holds the windows and covariances
    estimators: frozenset[str] = frozenset()
    covariances: frozenset[tuple[str, str, str]] = frozenset()  # (model, estimator, estimator)
    keeps_sky: bool = False  # format 1 read some inputs differently, so its theory is kept too

    @classmethod
    def of(
        cls, folder: Path, known: Manifest | None, campaign: Campaign, checksums: Mapping[str, str]
    ) -> "Reusable":
        """Find the band windows and covariances that can be copied from an earlier run.

        `known` describes the campaign that last ran in `folder`.
        """
        path = known and _last_prediction(folder, known)
        if not (known and path):
            return cls()
        before, specs = known.campaign, campaign.specs
        same_keys = {
            name
            for name in specs.keys() & before.specs.keys()
            if not resuming.estimator_changes(known, name, campaign, checksums)
        }
        same_accuracy = {
            name
            for name in same_keys
            if specs[name].config.exact_accuracy == before.specs[name].config.exact_accuracy
        }
        # A hybrid is unchanged only if the estimators that it combines are unchanged too.
        unchanged = [name for name, spec in specs.items() if with_inputs(spec) <= same_keys]
        as_accurate = [name for name, spec in specs.items() if with_inputs(spec) <= same_accuracy]
        with ResultsFile(path) as stored:
            if any(
                stored.provenance.get("algorithms", {}).get(label, 1) != version
                for label, version in ALGORITHM_VERSIONS.items()
            ):
                return cls()
            # Earlier releases stored a covariance between every two estimators. Those are kept.
            kept = frozenset(
                (model, first, second)
                for first, second in itertools.combinations_with_replacement(as_accurate, 2)
                for model in campaign.analytic_models(first)
                if model in before.analytic_models(first)
                if stored.has_covariance(model, first, second)
            )
        return cls(path, frozenset(unchanged), kept, keeps_sky=known.reading_version == 1)

    def covers(self, campaign: Campaign) -> bool:
        """Return whether all the windows and covariances of `campaign` are already stored."""
        has_estimators = self.estimators >= campaign.specs.keys()
        return has_estimators and self.covariances.issuperset(campaign.covariances())


def _last_prediction(folder: Path, known: Manifest) -> Path | None:
    """Return the path of the file that holds the last run's windows and covariances.

    If that file is lost, results.h5 is used, provided that it has the same estimators. Otherwise
    the result is None.
    """
    if disk.is_sound(folder / known.prediction):
        return folder / known.prediction
    with suppress(InputError), ResultsFile.checked(folder.parent / RESULTS) as results:
        checksums = results.provenance["checksums"]
        of_estimators = (key for key in known.checksums if key.startswith("estimators."))
        if (
            results.command == "run"
            and results.settings.estimators == known.campaign.settings.estimators
            and all(checksums.get(key) == known.checksums[key] for key in of_estimators)
        ):
            return results.path
    return None


def _key(
    campaign: Campaign, estimators: Estimators, checksums: Mapping[str, str], simulated: bool
) -> str:
    """Return a hash of everything on which the band windows and analytic covariances depend."""
    experiment, configs = estimators.experiment, campaign.settings.estimators
    channels = experiment.model.channels.values()
    averages_noise_maps = any(config.averages_noise_maps for config in configs.values())
    return fingerprint(
        [
            identity.of_skies(campaign.settings, checksums),
            experiment.digests,
            [(name, identity.as_json(config)) for name, config in configs.items()],
            {key: value for key, value in checksums.items() if key.startswith("estimators.")},
            simulated,
            ALGORITHM_VERSIONS,
            VERSION,
            *(channel.map_filter for channel in channels if channel.map_filter),
            *([experiment.inputs.digest_of_noise_maps] if averages_noise_maps else []),
        ]
    )


def _check_supplied(campaign: Campaign) -> dict[str, str]:
    """Check that the user's covariance files can be read, and return their checksums."""
    checksums = {}
    for name, spec in campaign.specs.items():
        for model, path in spec.config.covariances.items():
            assert isinstance(path, str)
            with about(f"estimators.{name}"):
                supplied_covariance(spec, model)
            checksums[f"estimators.{name}.covariances.{model}"] = checksum(path)
    return checksums


def _notes_and_warnings(path: Path) -> tuple[list[str], list[Notice]]:
    with ResultsFile(path) as prediction:
        choices = [
            f"{name}: {key} = {value:.3g}"
            for name in prediction.names
            for key, value in prediction.chosen(name).items()
        ]
        return prediction.provenance["notes"] + choices, prediction.provenance["warnings"]


@dataclass(frozen=True)
class _Example:
    """The skies of a campaign, of which the report plots the first."""

    simulator: Simulator
    fingerprint: str  # identifies the skies in the cache


@step("example sky", version=1, shapes_samples=False)
def _example_maps(example: _Example) -> Tasks[list[Array]]:
    """Draw each channel's maps of the first sky, on the grid of the previews."""
    simulator, model = example.simulator, example.simulator.observation

    def work(task: int) -> Arrays:
        name = model.fields.channels[task]
        return {"maps": simulator.coarsened(0, name, preview_grid(model.grid))}

    return Tasks(len(model.channels), work, lambda pieces: [piece["maps"] for piece in pieces])


@dataclass(frozen=True)
class _Prediction:
    campaign: Campaign
    estimators: Estimators
    reusable: Reusable
    drawn: _Example | None  # None if the example maps are observed or copied

    def compute(self) -> None:
        """Compute, on all MPI ranks, the windows and covariances that are not yet stored."""
        estimators, experiment, specs = (
            self.estimators,
            self.estimators.experiment,
            self.campaign.specs,
        )
        new = [name for name in specs if name not in self.reusable.estimators]
        covariances = [
            (model, name)
            for model, name, _ in self.campaign.covariances()
            if (model, name, name) not in self.reusable.covariances
        ]
        # Hybrids, the user's code and `exact` would be slow to start again at each step.
        quadratic = (name for name in new if isinstance(specs[name].config, QuadraticConfig))
        experiment.cache.together(partial(estimators.__getitem__, name) for name in quadratic)
        approximate = [
            (model, name)
            for model, name in covariances
            if model not in WITHOUT_APPROXIMATION and not specs[name].inputs
        ]
        calls: list[Callable[[], object]] = [
            *(partial(experiment.aliasing, estimators[name]) for name in new),
            *(partial(experiment.prepare, model, estimators[name]) for model, name in approximate),
        ]
        if self.drawn:
            calls.append(partial(experiment.cache.gather, _example_maps, self.drawn))
        experiment.cache.together(calls)
        for model, name in covariances:
            if (model, name) not in approximate:
                experiment.prepare(model, estimators[name])
        experiment.cache.release()

    def write(
        self, path: Path, checksums: Mapping[str, str], example: Mapping[str, Array] | None
    ) -> None:
        reusable, experiment = self.reusable, self.estimators.experiment
        with (
            ResultsFile(reusable.path) if reusable.path else nullcontext() as source,
            new_prediction(path) as writer,
        ):
            if source and reusable.keeps_sky:
                writer.copy_sky(source)
            else:
                self._write_sky(writer, example)
            warnings = self._write_estimators(writer, source)
            warnings += self._write_covariances(writer, source)
            notes, about_maps = ([], []) if example else experiment.remarks_on_map_sets()
            writer.provenance(
                {
                    **origin(_LIBRARIES),
                    "algorithms": ALGORITHM_VERSIONS,
                    "checksums": checksums,
                    "readings": experiment.digests,
                    "notes": experiment.notes + notes,
                    "warnings": [*experiment.warnings, *warnings, *about_maps],
                }
            )

    def _write_sky(self, writer: ResultsWriter, example: Mapping[str, Array] | None) -> None:
        experiment = self.estimators.experiment
        writer.sky(experiment)
        if self.drawn:
            writer.example(experiment.cache.gather(_example_maps, self.drawn))
        elif example:
            writer.example(example.values())
        experiment.cache.release()

    def _write_estimators(self, writer: ResultsWriter, source: ResultsFile | None) -> list[Notice]:
        """Write each estimator's bands, windows and weights, and return the warnings about them.

        Unchanged estimators are copied from the earlier file `source`.
        """
        warnings: list[Notice] = []
        for name in self.campaign.settings.estimators:
            if source and name in self.reusable.estimators:
                writer.copy_estimator(source, name)
                warnings += _about(name, *source.warnings_of_estimator(name))
            else:
                built = self.estimators[name]
                writer.estimator(built, self.estimators.experiment.aliasing(built).withheld)
                warnings += _about(name, *built.warnings)
        return warnings

    def _write_covariances(self, writer: ResultsWriter, source: ResultsFile | None) -> list[Notice]:
        """Write each estimator's covariances, and return the warnings about them.

        Unchanged covariances are copied from the earlier file `source`.
        """
        warnings: list[Notice] = []
        experiment = self.estimators.experiment
        for model, name, _ in self.campaign.covariances():
            if source and (model, name, name) in self.reusable.covariances:
                writer.copy_covariance(source, model, name, name)
                of_model = _about(name, *source.warnings_of_covariance(model, name))
            else:
                built = self.estimators[name]
                covariance = experiment.covariance(model, built, built)
                of_model = _write_covariance(writer, name, model, covariance)
                if model == FULL:
                    shift, terms = experiment.shift(built), experiment.terms(built)
                    writer.effects(name, shift, terms, experiment.without_term)
            # If an estimator has `exact` or `full`, the approximations are only tested, not used.
            trusted = {*self.campaign.analytic_models(name)} & {*WITHOUT_APPROXIMATION}
            if model in trusted or not trusted:
                warnings += of_model
        for model, first, second in sorted(self.reusable.covariances):
            if source and first != second:
                writer.copy_covariance(source, model, first, second)
        for name, spec in self.campaign.specs.items():
            for model in spec.config.covariances:
                supplied = ModelCovariance(supplied_covariance(spec, model))
                warnings += _write_covariance(writer, name, model, supplied)
        return warnings


def _write_covariance(
    writer: ResultsWriter, name: str, model: str, covariance: ModelCovariance
) -> list[Notice]:
    """Store one of an estimator's covariances, and return the warnings about it."""
    warnings = [covariance.warning] if covariance.warning else []
    if where := indefinite_blocks(covariance.matrix):
        cause = f"the {model} covariance is not positive definite {where}, and is stored as it is"
        cure = covariances.cure_of_indefinite(model, covariance)
        warnings.insert(0, Notice(cause, cure[:1].upper() + cure[1:], kind="not positive definite"))
    writer.covariance(name, model, covariance, not where, warnings)
    return _about(name, *warnings)


def _about(name: str, *warnings: str) -> list[Notice]:
    notices = (text if isinstance(text, Notice) else Notice(text) for text in warnings)
    return [notice.about(f"estimators.{name}") for notice in notices]


def covariance_between(
    results: ResultsFile, campaign: Campaign | None, model: str, first: str, second: str
) -> Array:
    """Return the analytic covariance between the band powers of two different estimators.

    `model` names the covariance model. The shape is (spectrum, band, spectrum, band). Unless the
    results file holds the matrix, it is computed now, without MPI.

    `campaign` is the campaign that made the results. If it is None, the campaign is rebuilt from
    the settings in the results file.
    """
    campaign = campaign or file.read(results.settings_table)
    if not all(model in campaign.analytic_models(name) for name in (first, second)):
        raise InputError(
            f"there is no {model} covariance between {first!r} and {second!r}",
            "List the same analytic covariance model in the `models` of both estimators, and run "
            "again. No simulation will be repeated",
            kind="no such covariance",
        )
    if results.has_covariance(model, first, second):
        return results.covariance(model, first, second)
    if results.has_covariance(model, second, first):
        return results.covariance(model, second, first).transpose(2, 3, 0, 1)

    names = {*with_inputs(campaign.specs[first]), *with_inputs(campaign.specs[second])}
    specs = {name: spec for name, spec in campaign.specs.items() if name in names}
    configs = {name: spec.config for name, spec in specs.items()}
    settings = structs.replace(campaign.settings, estimators=configs, effects=())
    try:
        checksums = inputs.checksums(settings)
        stored = results.provenance["checksums"]
        if changed := [key for key, now in checksums.items() if stored.get(key, now) != now]:
            raise InputError(f"the input of {changed[0]} has changed")
    except InputError as error:
        raise InputError(
            "the covariance between two estimators needs the campaign's inputs, but they are "
            f"missing or have changed ({error.notice.key or error.notice.cause})",
            "Restore the input files. If the inputs were arrays or Python functions, call "
            "mcsim.run or mcsim.predict on the same folder, and use the results that it returns",
            kind="inputs are gone",
        ) from None

    out = results.path.parent
    known = resuming.manifest_if_any(out) if results.path.exists() else None
    read = Inputs(settings, known.reading_version if known else FORMAT_VERSION)
    experiment = Experiment.of(read, ReadOnlyCache(out / "setup"))
    chosen = resuming.stored_choices(known, replace(campaign, specs=specs), checksums)
    estimators = Estimators(experiment, specs, chosen)
    for name in specs:
        built = estimators[name]
        if isinstance(built, Combination):  # the stored weights are those that made the samples
            estimators.built[name] = replace(built, weights=results.hybrid_weights(name))
    earlier, later = (name for name in specs if name in (first, second))
    matrix = experiment.covariance(model, estimators[earlier], estimators[later]).matrix.dense()
    return matrix if earlier == first else matrix.transpose(2, 3, 0, 1)


def with_inputs(spec: Spec) -> set[str]:
    """Return the name of an estimator, and the names of any estimators that it combines."""
    return {spec.name}.union(*map(with_inputs, spec.inputs.values()))
