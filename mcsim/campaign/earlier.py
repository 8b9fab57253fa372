"""What a folder's last prediction holds that still stands.

Copying it spares the set-up of estimators that have not changed, even where that was stored in an
earlier format. It also keeps a hybrid's weights to the bit, and so its samples.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from mcsim.base.cache import ALGORITHM_VERSIONS
from mcsim.config import file
from mcsim.config.definition import Campaign
from mcsim.estimators.base import Spec
from mcsim.io import disk
from mcsim.store import hdf, resuming
from mcsim.store.manifest import Manifest


@dataclass(frozen=True)
class Earlier:
    path: Path | None = None
    estimators: frozenset[str] = frozenset()
    covariances: frozenset[tuple[str, str, str]] = frozenset()  # model, first and second

    @classmethod
    def of(
        cls, folder: Path, known: Manifest | None, campaign: Campaign, checksums: Mapping[str, str]
    ) -> "Earlier":
        """The parts of this campaign's prediction that the `known` campaign's has too."""
        if known is None or not _is_current(folder / known.prediction):
            return cls()
        before = file.read(known.settings)

        def is_same(spec: Spec) -> bool:
            return (
                spec.name in before.specs
                and not resuming.estimator_changes(known, spec.name, campaign, checksums)
                and all(map(is_same, spec.inputs.values()))
            )

        def has_same_probes(spec: Spec) -> bool:
            same = spec.config.probing == before.specs[spec.name].config.probing
            return same and all(map(has_same_probes, spec.inputs.values()))

        same = {name for name, spec in campaign.specs.items() if is_same(spec)}
        probed = {name for name in same if has_same_probes(campaign.specs[name])}
        shared = set(before.covariances()) & set(campaign.covariances())
        covariances = frozenset(entry for entry in shared if set(entry[1:]) <= probed)
        return cls(folder / known.prediction, frozenset(same), covariances)


def _is_current(path: Path) -> bool:
    """Whether a prediction is sound, and no algorithm has changed since it was made."""
    if not disk.is_sound(path):
        return False
    with hdf.reading(path) as stored:
        versions = json.loads(stored.attrs["provenance"]).get("algorithms", {})
    return all(versions.get(label, 1) == now for label, now in ALGORITHM_VERSIONS.items())
