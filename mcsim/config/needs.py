"""The memory and disk that a campaign needs, and the refusal of one that cannot fit."""

from dataclasses import dataclass

from mcsim import backends
from mcsim.config.definition import Campaign
from mcsim.config.memory import available_memory
from mcsim.covariance import EXACT
from mcsim.estimators.cost import Cost
from mcsim.sphere import grid
from mcsim.sphere.labels import SPECTRA, STOKES, TEB
from mcsim.wording import gigabytes

_INTERPRETER_BYTES = 2.3e8  # Python with numpy, scipy, numba and the kernels


@dataclass(frozen=True)
class Needs:
    """In bytes. Set-up, simulation and reduction follow each other, so their peaks do not add."""

    shared: float  # the set-up, held once per node
    simulating: float  # each rank
    setting_up: float  # the first rank; the others need no more than for simulating
    reducing: float  # each rank that takes part
    disk: float
    cure: str  # for whatever needs the most

    @property
    def rank(self) -> float:
        return max(self.simulating, self.setting_up, self.reducing)

    def node(self, ranks: int, reducers: int) -> float:
        """A matrix is stored only once it is made, so set-up never holds all of `shared` twice."""
        idle = _INTERPRETER_BYTES
        stages = (
            self.setting_up + (ranks - 1) * self.simulating + self.shared / 4,
            ranks * self.simulating + self.shared,
            min(ranks, reducers) * (self.reducing - idle) + ranks * idle,
        )
        return max(stages)


def costs(campaign: Campaign, sky_fraction: float) -> dict[str, Cost]:
    size = campaign.settings.size(sky_fraction)
    return {name: spec.config.cost(spec.layout, size) for name, spec in campaign.specs.items()}


def reducers(campaign: Campaign, realisations: int) -> int:
    """How many ranks can gain by sharing the reduction: each must hold a whole covariance."""
    return max(
        1, realisations // max([256, *(layout.size for layout in campaign.layouts.values())])
    )


def needs(campaign: Campaign, sky_fraction: float) -> Needs:
    settings, lmax, splits = campaign.settings, campaign.lmax, campaign.settings.noise_keys.splits
    nside, by_name = settings.sky.nside, costs(campaign, sky_fraction)
    pixels, width = grid.pixel_count(nside), backends.current().batch_width(nside)
    item = width * (4 if settings.run.precision == "single" else 8)
    maps, modes = len(STOKES) * pixels * item, len(TEB) * (lmax + 1) ** 2 * item
    transform = 12 * (lmax + 1) * (2 * nside + 1) * item if width > 1 else 1.5 * maps + 3 * modes
    batch = transform + splits * maps + (1 + (splits > 1)) * modes
    probing = transform + 2 * maps + 4 * modes
    if any(cost.precise for cost in by_name.values()):
        batch += (transform + maps + 2 * modes) * 8 * width / item
        probing = (transform + 5 * maps + 4 * modes) * 8 * width / item
    exact = any(EXACT in campaign.analytic_models(name) for name in by_name)
    working = max(batch, probing * (exact or any(cost.precise for cost in by_name.values())))

    parts = {f"sky.nside = {nside}": (working + 8 * 12 * pixels, _smaller_grid(nside))}
    stored, reducing, fixed_disk = 8.0 * 5 * pixels, 0.0, 0.0
    for name, cost in by_name.items():
        layout, models = campaign.layouts[name], campaign.analytic_models(name)
        matrix, ells = 8 * layout.size**2, layout.bands.lmax + 1
        filtered = 8 * len(layout.spectra) * len(SPECTRA) * ells**2 * bool(models)
        stored += cost.stored_bytes
        fixed_disk += matrix * (1 + 2 * len(models)) + filtered * (EXACT in models)
        reducing = max(reducing, 2.3 * matrix)
        parts[f"the set-up of estimators.{name}"] = cost.setup_bytes, cost.cure
        parts[f"the covariance of estimators.{name}, {layout.size} entries squared"] = (
            max(2.3 * matrix, filtered + matrix),
            "widen its bands, lower its lmax or list fewer spectra",
        )
    largest = max(parts, key=lambda part: parts[part][0])
    per_realisation = 8 * (
        2 * sum(campaign.row_lengths.values())
        + sum(campaign.layouts[name].size for name in by_name if name not in campaign.row_lengths)
    )
    return Needs(
        shared=stored,
        simulating=_INTERPRETER_BYTES + working,
        setting_up=_INTERPRETER_BYTES + max(size for size, _ in parts.values()),
        reducing=_INTERPRETER_BYTES + reducing,
        disk=stored + fixed_disk + per_realisation * settings.run.realisations,
        cure=f"The largest part is {largest}: {parts[largest][1]}",
    )


def _smaller_grid(nside: int) -> str:
    return f"lower it to {nside // 2}, or use fewer ranks on a node"


def shortage(campaign: Campaign, sky_fraction: float, ranks: int) -> str | None:
    """Why so many ranks cannot run the campaign on this machine, and what would fit."""
    need, have = needs(campaign, sky_fraction), available_memory()
    sharing = reducers(campaign, campaign.settings.run.realisations)
    if need.node(ranks, sharing) <= have:
        return None
    fitting = max((n for n in range(1, ranks) if need.node(n, sharing) <= have), default=0)
    return (
        f"this needs {gigabytes(need.node(ranks, sharing))} on a node, and {gigabytes(have)} is "
        f"there. {f'Use at most {fitting} ranks on a node' if fitting else need.cure}."
    )
