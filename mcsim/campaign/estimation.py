"""estimate: a campaign's estimators on one observed map."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import msgspec
import numpy as np

from mcsim.arrays import Array
from mcsim.campaign import given_maps
from mcsim.campaign.experiment import announce, setting_up
from mcsim.campaign.forecast import preview, write_forecast
from mcsim.campaign.reduction import new_results
from mcsim.campaign.running import Overrides, PathLike, begin
from mcsim.campaign.samples import Unpacker
from mcsim.config import file
from mcsim.config.decoding import decode, encode
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike
from mcsim.errors import InputError
from mcsim.io.maps import read_sky_map
from mcsim.io.source import Reading, Source, checksum
from mcsim.observation.simulator import Batch
from mcsim.results import consistency, hdf
from mcsim.results.reader import Results, load
from mcsim.runtime import stored
from mcsim.runtime.manifest import NAME
from mcsim.runtime.session import session
from mcsim.wording import counted

MapLike = PathLike | Mapping[str, Any] | Array


def estimate(
    campaign: CampaignLike,
    maps: MapLike | Sequence[MapLike],
    out: PathLike,
    *,
    simulations: PathLike | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Results:
    """The campaign's estimators on a map, or on one map per split.

    A map is a file, a table such as {"file": ..., "units": "mK"}, or an array (3, pixel) in µK,
    RING and COSMO. `simulations` is the output folder of the same campaign: its set-up is reused,
    and the map is ranked among its realisations.
    """
    out = Path(out)
    with session(quiet) as work:
        definition, checksums = begin(campaign, overrides, work)
        if (out / NAME).exists():
            raise InputError(
                f"{out} holds a campaign, whose results would be replaced. Give another output "
                f"folder, and --simulations {out} to rank the map among its realisations."
            )
        stored.protect_results(out)
        folder, finished = out / "setup", None
        if simulations is not None:
            finished = load(simulations)
            _require_same(Path(simulations), definition, checksums, finished)
            folder = Path(simulations) / "setup"
        given = _read_maps(maps, definition)
        present = (
            np.isfinite(np.array([reading.values for _, reading in given])).any(axis=2).all(axis=0)
        )
        fields = "T" * bool(present[0]) + "QU" * bool(present[1:].all())
        definition = _for_map(definition, fields)
        with setting_up(definition, checksums, folder, work) as experiment:
            sky, frame = experiment.observation.sky, experiment.observation.frame
            splits = [
                given_maps.on_grid(reading, name, sky.mask, frame, fields)
                for name, reading in given
            ]
            notes = [f"{name}: {reading.description}" for name, reading in given]
            warnings = [text for _, reading in given for text in reading.warnings]
            announce(replace(experiment.observation, notes=notes, warnings=warnings), work)
            example = np.mean(splits, axis=0)
            work.team.lead(lambda: out.mkdir(parents=True, exist_ok=True))
            forecast = write_forecast(experiment, checksums, folder, work, example)
        batch = Batch([np.where(sky.mask > 0, split, 0)[..., None] for split in splits], 1)
        with hdf.reading(forecast) as predicted:
            found = Unpacker.of(definition, predicted).unpack(experiment.rows(batch), 1)

        def complete(results: h5py.File) -> None:
            provenance = json.loads(results.attrs["provenance"])
            provenance["notes"] += notes
            provenance["warnings"] += warnings
            provenance["checksums"] |= {
                name: checksum(name) for name, _ in given if Path(name).is_file()
            }
            results.attrs["provenance"] = json.dumps(provenance)
            results["sky/example"][...] = preview(example)
            for name, layout in definition.layouts.items():
                group, values = hdf.subgroup(results, "estimators", name), found[hdf.escape(name)]
                group["samples"][0] = group["mean"] = values.reshape(layout.shape)
                consistency.add(name, results, None if finished is None else finished[name])

        with new_results(out, forecast, definition, "estimate", 1, work) as draft:
            draft.edit(complete)
    return load(out)


def _require_same(
    folder: Path, campaign: Campaign, checksums: Mapping[str, str], finished: Results
) -> None:
    """The seed and the control variates do not matter to an observed map."""
    if finished.command != "run":
        raise InputError(f"{folder} holds no simulations. Give the output folder of `mcsim run`.")
    run = decode(finished.settings["run"], type(campaign.settings.run))
    settings = msgspec.structs.replace(campaign.settings, run=run)
    stored.manifest_to_resume(folder, replace(campaign, settings=settings), checksums)


def _read_maps(maps: MapLike | Sequence[MapLike], campaign: Campaign) -> list[tuple[str, Reading]]:
    several = isinstance(maps, list | tuple) or (isinstance(maps, np.ndarray) and maps.ndim == 3)
    given: list[Any] = list(maps) if several else [maps]  # type: ignore[arg-type]
    if len(given) != campaign.noise.splits:
        raise InputError(
            f"{campaign.name}: noise.splits is {campaign.noise.splits}, but "
            f"{counted(len(given), 'map')} came. Give one map per split, or set "
            f"noise.splits = {len(given)}."
        )
    readings = []
    for number, item in enumerate(given):
        if isinstance(item, np.ndarray):
            readings.append((f"map {number}", given_maps.array_reading(item)))
            continue
        table = dict(item) if isinstance(item, Mapping) else {"file": item}
        source = decode(table | {"file": str(table.get("file", ""))}, Source, "map")
        readings.append((source.file, read_sky_map(source)))
    if len({reading.values.shape for _, reading in readings}) > 1:
        raise InputError("the maps have different nside. Give splits of one observation.")
    return readings


def _for_map(campaign: Campaign, fields: str) -> Campaign:
    """Without what only simulations have, and without the spectra that the map cannot give."""
    table = encode(campaign.settings)
    table.update(checks=[], effects=[], fit=None)
    table["run"]["control_variates"] = False
    letters = set(fields.replace("QU", "EB"))
    for name in campaign.layouts:
        recipe, entry = campaign.settings.estimators[name], table["estimators"][name]
        kept = [spectrum for spectrum in entry["spectra"] if set(spectrum) <= letters]
        if kept != entry["spectra"]:
            entry["models"] = [
                model for model in entry["models"] if model not in recipe.covariances
            ]
            entry.update(spectra=kept, covariances={})
        orphaned = any(other not in table["estimators"] for other in recipe.needs())
        if recipe.reads_input_spectra or orphaned or not kept:
            del table["estimators"][name]
    if not table["estimators"]:
        raise InputError(
            f"{campaign.name}: no estimator applies to a map that holds "
            f"{', '.join(fields) or 'nothing'}. Add a pcl or qml estimator of its spectra."
        )
    return replace(file.read(table), name=campaign.name, objects=campaign.objects)
