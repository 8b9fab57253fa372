"""Decide whether a campaign may resume in a folder, and make the new campaign.json for it.

The settings of the sky and the instrument must be the same as before. Estimators may be added,
removed and added again. An estimator that has stored band powers must keep its settings.
"""

from collections.abc import Mapping
from pathlib import Path

from mcsim.base.cache import SAMPLE_VERSIONS
from mcsim.base.errors import InputError, about
from mcsim.base.names import INPUT_SPECTRA, RESULTS
from mcsim.base.version import FORMAT_VERSION
from mcsim.config import identity
from mcsim.config.decoding import decode
from mcsim.config.definition import Campaign
from mcsim.config.map_sets import map_sets, numbered_paths
from mcsim.estimators import AnyConfig
from mcsim.io import disk
from mcsim.io.objects import stands_for_array
from mcsim.io.source import checksum
from mcsim.parallel.session import Session
from mcsim.store import blocks, finished, sweeps
from mcsim.store.hdf import refuse_judged, simulated_rows
from mcsim.store.manifest import NAME, Manifest, Series, StoredEstimator, Trace

_MOST_NAMED = 10


def manifest_to_resume(
    out: Path, campaign: Campaign, checksums: Mapping[str, str]
) -> Manifest | None:
    """Return the contents of the campaign.json in `out`, or None if no campaign has begun there.

    Raises InputError if the folder holds simulations that `campaign` cannot continue.
    """
    if out.exists() and not out.is_dir():
        raise InputError(
            "is a file", "Give a folder for the output", kind="unwritable file", key=str(out)
        )
    if sweeps.is_sweep(out):
        cure = "Resume it with `mcsim sweep` or `mcsim budget`, or give a new output folder"
        raise InputError("holds a sweep or a budget", cure, kind="another campaign", key=str(out))
    known = manifest_if_any(out)
    if known is None:
        if blocks.list_logs(out):
            raise InputError(
                f"holds simulated band powers in blocks/, but its {NAME} is gone",
                f"Restore {NAME}, or use a new folder",
                kind="damaged file",
                key=str(out),
            )
        protect_results(out)
        return None
    earlier = stored_campaign(out, known)
    skies = identity.of_skies(campaign.settings, checksums)
    before = identity.of_skies(earlier.settings, known.checksums)
    count = None if earlier.settings.noise_map_count else campaign.settings.noise_map_count
    if count and count >= max(known.realisations, finished.extent(out, known)):
        # Adding noise.maps.count changes nothing if every stored sky has its own noise map.
        before = {key: now for key, now in skies.items() if key.endswith(".maps.count")} | before
    changes = identity.differences(before, skies)
    changes += [
        f"the input of {key} has changed"
        for key, value in checksums.items()
        if (".maps." in key or key.startswith("effects.") or key.endswith(".named_file"))
        and key not in skies
        and known.checksums.get(key, value) != value
    ]
    changes += _changed_kinds_of_maps(known, campaign)
    cure = "Restore the earlier values to resume, or give a new output folder"
    if not changes:
        cure = "Restore the earlier values, and add the changed estimator under a new name"
    for name in campaign.specs:
        changed = estimator_changes(known, name, campaign, checksums)
        if changed and (finished.stored_rows(out, known).get(name) or simulated_rows(out, name)):
            changes += changed
    stored_code = {f"estimators.{name}.code": entry.code for name, entry in known.stored.items()}
    if any(
        key.endswith((".code", ".adjoint")) and checksums.get(key, stored) != stored
        for key, stored in (known.checksums | stored_code).items()
        if stored
    ):
        cure += (
            ". Any change to a file's code counts as a change, so put new functions in a new file"
        )
    if changes:
        more = f"; and {len(changes) - _MOST_NAMED} more" if len(changes) > _MOST_NAMED else ""
        raise InputError(
            f"{out} holds a campaign with other settings or inputs than {campaign.name}: "
            f"{'; '.join(changes[:_MOST_NAMED])}{more}",
            cure,
            kind="another campaign",
        )
    _require_same_algorithms(out, known)
    _protect_those_left_out(out, known, campaign)
    return known


def stored_campaign(out: Path, manifest: Manifest) -> Campaign:
    """Return the campaign that a folder holds. Raise InputError if its settings are damaged."""
    try:
        for stored in manifest.stored.values():
            decode(stored.settings or {"kind": "input"}, AnyConfig)
        return manifest.campaign
    except InputError as error:
        raise InputError(
            f"is damaged ({error})",
            "Restore the file, or run into a new folder",
            kind="damaged file",
            key=str(out / NAME),
        ) from None


def manifest_if_any(out: Path | None) -> Manifest | None:
    """Return the contents of the campaign.json in the folder `out`, or None if there is none."""
    if out is None:
        return None
    disk.refresh(out / NAME)  # a run on another host may have just written it, or replaced it
    return Manifest.read(out) if (out / NAME).is_file() else None


def estimator_changes(
    known: Manifest, name: str, campaign: Campaign, checksums: Mapping[str, str]
) -> list[str]:
    """List how the settings of estimator `name` differ from those stored in the folder."""
    if stored := known.stored.get(name):
        code = {f"estimators.{name}.code": stored.code} if stored.code else {}
        config = decode(stored.settings, AnyConfig)
        before = identity.of_estimator(name, config, code | stored.checksums)
    elif hybrid := known.campaign.specs.get(name):
        before = identity.of_estimator(name, hybrid.config, {})
    else:
        return []
    now = identity.of_estimator(name, campaign.specs[name].config, checksums)
    return identity.differences(before, now)


def stored_choices(
    known: Manifest | None, campaign: Campaign, checksums: Mapping[str, str]
) -> dict[str, dict[str, float]]:
    """Return what an earlier run chose for each estimator, such as QML's number of iterations.

    `known` is the contents of the folder's campaign.json, or None. Estimators whose settings have
    changed since that run are left out.
    """
    if known is None:
        return {}
    same = (
        name for name in campaign.specs if not estimator_changes(known, name, campaign, checksums)
    )
    return {name: known.stored[name].chosen for name in same if name in known.stored}


def require_same_readings(out: Path, known: Manifest | None, digests: Mapping[str, str]) -> None:
    """Raise InputError if mcsim now reads other values from an input file than it did before.

    This can happen after an upgrade of mcsim, even if the file has not changed. `digests` holds
    hashes of the values that were just read, and `known` holds those of the earlier run.
    """
    if known is None:
        return
    for key, digest in digests.items():
        # An estimator that has no samples yet may have changed its mask.
        if known.readings.get(key, digest) != digest and not key.startswith("estimators."):
            raise InputError(
                f"{key} is now read differently than when {out} was begun, so new "
                "realisations would not match the stored ones",
                f"Continue with mcsim {known.mcsim_version}, or give a new output folder. The "
                "stored results can still be read and reduced",
                kind="read differently",
            )


def next_manifest(
    known: Manifest | None,
    campaign: Campaign,
    checksums: Mapping[str, str],
    readings: Mapping[str, str],
    stamps: Mapping[str, str],
    prediction: str,
    chosen: Mapping[str, Mapping[str, float]],
    trace: Trace,
) -> Manifest:
    """Return the new contents of campaign.json. `known` is the present contents, if any."""
    key = known.id if known else identity.digest(identity.of_skies(campaign.settings, checksums))
    stored = dict(known.stored) if known else {}
    for name, spec in campaign.specs.items():
        if known and estimator_changes(known, name, campaign, checksums):
            stored.pop(name, None)  # safe: an estimator with samples cannot have changed
        if spec.inputs:
            continue
        before = stored.get(name)
        own_files = f"estimators.{name}.mask.", f"estimators.{name}.deproject."
        # Simultaneous runs of one campaign compute the same id.
        new_series = identity.digest(
            [key, name, identity.of_estimator(name, spec.config, checksums)]
        )
        stored[name] = StoredEstimator(
            settings=identity.as_json(spec.config),
            code=checksums.get(f"estimators.{name}.code"),
            series=before.series if before else [Series(new_series)],
            checksums={k: v for k, v in checksums.items() if k.startswith(own_files)},
            chosen=dict(chosen.get(name, before.chosen if before else {})),
        )
    if INPUT_SPECTRA in campaign.row_lengths and INPUT_SPECTRA not in stored:
        stored[INPUT_SPECTRA] = StoredEstimator(
            {}, None, [Series(identity.digest([key, INPUT_SPECTRA, None]))]
        )
    return Manifest(
        id=key,
        settings=identity.as_json(campaign.settings),
        checksums=dict(checksums),
        readings=dict(readings),
        reading_version=known.reading_version if known else FORMAT_VERSION,
        algorithms=dict(SAMPLE_VERSIONS),
        stamps=dict(stamps),
        block_size=known.block_size if known else campaign.block_size,
        prediction=prediction,
        stored=stored,
        pins=known.pins if known else {},
        trace=trace,
        written=campaign.written,
    )


def _changed_kinds_of_maps(known: Manifest, campaign: Campaign) -> list[str]:
    """List the foregrounds that changed from one fixed map to a map per realisation, or back."""
    kinds = {True: "one for all realisations", False: "numbered"}
    return [
        f"{maps.key} were {kinds[not maps.is_fixed]} and are now {kinds[maps.is_fixed]}"
        for maps in map_sets(campaign.settings)
        if maps.key.startswith("foregrounds.")
        and any(
            key.startswith(f"{maps.key}.{0 if maps.is_fixed else 'fixed'}.")
            for key in known.checksums
        )
    ]


def _require_same_algorithms(out: Path, known: Manifest) -> None:
    changed = [k for k, now in SAMPLE_VERSIONS.items() if known.algorithms.get(k, 1) != now]
    if changed and blocks.list_logs(out):
        raise InputError(
            f"mcsim now computes the {', '.join(changed)} differently than when {out} was "
            "begun, so new realisations would not match the stored ones",
            f"Continue with mcsim {known.mcsim_version}, or give a new output folder. The stored "
            "results can still be read and reduced",
            kind="changed algorithm",
        )


def _protect_those_left_out(out: Path, known: Manifest, campaign: Campaign) -> None:
    for name in known.wanted.keys() - campaign.row_lengths.keys():
        if simulated_rows(out, name) > finished.stored_rows(out, known)[name]:
            raise InputError(
                f"the band powers of {name!r} would be lost. {out / RESULTS} holds their only "
                "copy, because files in blocks/ are gone",
                "Put that estimator back in the campaign, or give a new output folder",
                kind="lost blocks",
            )


def protect_results(out: Path) -> None:
    """Raise InputError if the results.h5 in `out` holds simulations, to prevent their loss.

    Call this only if `out` has no log files of band powers, so that results.h5 is the only copy.
    """
    refuse_judged(out)
    if simulated_rows(out):
        raise InputError(
            f"{out / RESULTS} would be replaced, but it holds the only copy of its simulations, "
            "because the files in blocks/ are gone",
            "Give a new output folder",
            kind="lost blocks",
        )


def numbered_files(
    campaign: Campaign, known: Manifest | None, session: Session
) -> tuple[dict[str, str], dict[str, str]]:
    """Return two dicts about a user's map files, of which there is one for each realisation.

    The first holds each file's checksum. The second holds its "stamp": its size, times of last
    change and inode. A checksum is computed again only if the stamp has changed. All MPI ranks
    share this work.
    """
    team = session.team

    def stamp(path: str) -> str:
        if stands_for_array(path):
            return checksum(path)
        stat = Path(path).stat()
        # A copy may keep the size and mtime of the file that it replaces, but not ctime or inode.
        return f"{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns} {stat.st_ino}"

    def list_files() -> dict[str, tuple[str, str]]:
        with about(campaign.name):
            return {k: (path, stamp(path)) for k, path in numbered_paths(campaign.settings).items()}

    def digest(path: str, stamp: str) -> str:
        return stamp if stands_for_array(path) else checksum(path)

    files = team.on_root(list_files)
    checksums, stamps = (known.checksums, known.stamps) if known else ({}, {})
    sums = {key: value for key, value in checksums.items() if key in stamps}
    new = [key for key, (_, stamp) in files.items() if stamps.get(key) != stamp]
    mine = [(key, digest(*files[key])) for key in new[team.rank :: team.size]]
    sums.update(team.broadcast(team.gather(mine)))
    return sums, stamps | {key: stamp for key, (_, stamp) in files.items()}
