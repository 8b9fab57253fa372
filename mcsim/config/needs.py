"""The memory and disk that a campaign needs, and the refusal of one that cannot fit."""

from dataclasses import dataclass

from mcsim import backends
from mcsim.config import effort
from mcsim.config.definition import Campaign
from mcsim.config.memory import available_memory
from mcsim.covariance import CORRECTED, EXACT
from mcsim.covariance.probe_error import sample_count
from mcsim.estimators.base import Spec
from mcsim.observation.cost import Cost
from mcsim.results.names import PREVIEW_NSIDE
from mcsim.sphere import kernels
from mcsim.sphere.labels import SPECTRA, STOKES, TEB
from mcsim.wording import gigabytes

_INTERPRETER_BYTES = 2.4e8  # Python with numpy, scipy, numba and the kernels
_JAX_BYTES = 5e8  # its compiler, and what that has made


@dataclass(frozen=True)
class Needs:
    """In bytes. Set-up, simulation and reduction follow each other, so their peaks do not add."""

    shared: float  # the set-up, held once per node
    mapped: float  # covariances that are read once, and that the system can drop again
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


def reducers(campaign: Campaign, realisations: int) -> int:
    """How many ranks can gain by sharing the reduction: each must hold a whole covariance."""
    return max(
        1, realisations // max([256, *(layout.size for layout in campaign.layouts.values())])
    )


def needs(campaign: Campaign, sky_fraction: float) -> Needs:
    settings, by_name = campaign.settings, effort.costs(campaign, sky_fraction)
    size, working = settings.size(), _working_bytes(campaign, by_name)
    parts = {
        f"sky.nside = {size.nside}": (max(working, 8 * 14 * size.pixels), _smaller(size.nside))
    }
    stored = 8.0 * size.pixels * (2 + (9 if _ties_fields(campaign) else 3))
    for name, config in settings.noise_keys.correlated().items():
        cost = config.cost(size)
        parts[f"noise.{name}"], stored = (cost.setup_bytes, cost.cure), stored + cost.stored_bytes
    reducing = measured = 0.0
    for name, cost in by_name.items():
        layout, models = campaign.layouts[name], campaign.analytic_models(name)
        matrix = 8 * layout.size**2
        probing = EXACT in models and campaign.specs[name].probing
        by_kernels = set(models) - {EXACT} and not kernels.are_wide(layout.bands.means)
        by_modes = EXACT in models and not probing
        beside = 8 * 20 * layout.bands.lmax**2 * bool(by_kernels or by_modes)
        beside = max(beside, (sample_count(layout.bands.means) + 6) * matrix * bool(probing))
        stored += cost.stored_bytes
        copies = (
            1
            + settings.run.control_variates
            + (CORRECTED in (campaign.specs[name].config.models or ()))
        )
        measured += cost.stored_bytes * (not cost.precise) / 2 + copies * matrix
        reducing = max(reducing, 2.3 * matrix)
        parts[f"the set-up of estimators.{name}"] = cost.setup_bytes, cost.cure
        parts[f"the covariance of estimators.{name}, {layout.size} entries squared"] = (
            max(2.3 * matrix, beside + matrix),
            "widen its bands, lower its lmax or list fewer spectra",
        )
    cached, written = _covariance_bytes(campaign)
    written += 4 * (5 + len(by_name)) * min(size.pixels, 12 * PREVIEW_NSIDE**2)
    largest = max(parts, key=lambda part: parts[part][0])
    per_realisation = 8 * (
        2 * sum(campaign.row_lengths.values())
        + sum(campaign.layouts[name].size for name in by_name if name not in campaign.row_lengths)
    )
    return Needs(
        shared=stored,
        mapped=cached,
        simulating=_INTERPRETER_BYTES + working,
        setting_up=_INTERPRETER_BYTES + max(size for size, _ in parts.values()),
        reducing=_INTERPRETER_BYTES + reducing,
        disk=stored + cached + 2 * written + measured + per_realisation * settings.run.realisations,
        cure=f"The largest part is {largest}: {parts[largest][1]}",
    )


def _ties_fields(campaign: Campaign) -> bool:
    noise = campaign.settings.noise_keys
    return bool(noise.matrix or noise.detector_angles_deg)


def _working_bytes(campaign: Campaign, by_name: dict[str, Cost]) -> float:
    """What one rank holds while it simulates or probes."""
    size, splits = campaign.settings.size(), campaign.settings.noise_keys.splits
    # With a GPU the host holds no batch, but only a lone map now and then.
    on_host = not backends.current().accelerator()
    width = backends.current().batch_width(size.nside) if on_host else 1
    number = 4 if campaign.settings.run.precision == "single" else 8
    maps, modes = len(STOKES) * size.pixels, len(TEB) * (size.lmax + 1) ** 2
    transform = 16 * (size.lmax + 1) * size.nside if width > 1 else 1.5 * maps + 3 * modes
    batch = number * width * (transform + splits * maps + (1 + (splits > 1)) * modes)
    if together := campaign.recipe_width:
        tables = 40 * size.lmax**2 + 1.3e7 * number * together
        batch = tables + number * together * modes * (4 / 3 + min(splits - 1, 2))
    probing = 0.0
    if any(EXACT in campaign.analytic_models(name) for name in by_name):
        probing = number * width * (transform + 4 * maps + 5 * modes)
    if any(cost.precise for cost in by_name.values()):
        batch += 8 * width * (transform + maps + 2 * modes)
        probing = 8 * width * (transform + 5 * maps + 4 * modes)
    if any(cost.shared.precise_transforms for cost in by_name.values()):
        probing = max(probing, 8 * width * (transform + 2 * maps + 3 * modes))
    if campaign.settings.run.backend == "jax":
        return _JAX_BYTES + (3 if on_host else 1) * max(batch, probing)
    return 1.15 * max(batch, probing)  # with the tables, and what is held for reuse


def _covariance_bytes(campaign: Campaign) -> tuple[float, float]:
    """The bytes that the models take among the set-up, and in a prediction."""

    def blocks(model: str, one: Spec, other: Spec) -> float:
        filled = 1 if model == EXACT else 20 / 36  # the even and the odd spectra are independent
        return 8 * filled * one.layout.size * other.layout.size

    cached = 0.0
    for model, one, other, probing in effort.pairs(campaign):
        cached += blocks(model, one, other) * (
            1 + 2 * sample_count(other.layout.bands.means) * bool(probing)
        )
        if model == EXACT and not probing:
            cached += 8 * len(SPECTRA) ** 2 * one.layout.bands.lmax * other.layout.bands.lmax
    specs = campaign.specs
    return cached, sum(blocks(model, specs[a], specs[b]) for model, a, b in campaign.covariances())


def _smaller(nside: int) -> str:
    return f"lower it to {nside // 2}, or use fewer ranks on a node"


def shortage(campaign: Campaign, sky_fraction: float, ranks: int) -> str | None:
    """Why so many ranks cannot run the campaign on this machine, and what would fit."""
    need, have = needs(campaign, sky_fraction), available_memory()
    sharing = reducers(campaign, campaign.settings.run.realisations)
    if need.node(ranks, sharing) <= have:
        return None
    fitting = max((n for n in range(1, ranks) if need.node(n, sharing) <= have), default=0)
    cure = need.cure
    if fitting:
        cure = f"Use at most {fitting} ranks on a node, with more threads each"
    if campaign.recipe_width:
        cure += "; or set run.low_memory = true, which is several times slower"
    return (
        f"this needs {gigabytes(need.node(ranks, sharing))} on a node, and {gigabytes(have)} is "
        f"there. {cure}."
    )
