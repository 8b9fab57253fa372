"""The memory that a campaign needs, and the refusal of one that cannot fit."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from msgspec import structs

from mcsim import backends
from mcsim.base.errors import InputError
from mcsim.base.wording import counted, gigabytes
from mcsim.config import file
from mcsim.config.decoding import encode
from mcsim.config.definition import Campaign
from mcsim.costs import effort
from mcsim.costs.memory import available_memory
from mcsim.costs.storage import storage
from mcsim.covariance import EXACT
from mcsim.covariance.probe_error import sample_count
from mcsim.estimators.bands import Bands, Layout
from mcsim.observation.cost import Cost
from mcsim.sphere import kernels
from mcsim.sphere.labels import BB, STOKES, TEB

_INTERPRETER_BYTES = 2.4e8  # Python with numpy, scipy, numba and the kernels
_COPIES_IN_REDUCING = 2.3  # of a covariance
_BYTES_OF_A_BLOCK = 300  # beyond its numbers
_NUMBERS_OF_A_TRIAL_SKY = 45  # for each pixel, to predict the withheld bands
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
    trial_sky = _NUMBERS_OF_A_TRIAL_SKY * _bytes_of_a_number(campaign) * size.pixels
    observing = max(working, trial_sky, 8 * (11 + 3 * len(size.fields.channels)) * size.pixels)
    grid = "simulate_nside" if _bytes_of_finer_grid(campaign) > observing / 2 else "nside"
    parts = {f"sky.{grid} = {getattr(settings.sky, grid)}": (observing, "lower it")}
    for name, cost in (term for noise in settings.noises for term in noise.costs(size).items()):
        parts[f"noise.{name}"] = cost.setup_bytes, cost.cure
    for name, cost in by_name.items():
        entries = campaign.layouts[name].size
        parts[f"the set-up of estimators.{name}"] = cost.setup_bytes, cost.cure
        parts[f"the covariance of estimators.{name}, {entries} entries squared"] = (
            _covariance_bytes(campaign, name),
            "widen its bands, lower its lmax or list fewer spectra",
        )
    largest, stored = max(parts, key=lambda part: parts[part][0]), storage(campaign, sky_fraction)
    longest = max((layout.size for layout in campaign.layouts.values()), default=0)
    return Needs(
        shared=stored.in_use,
        mapped=stored.covariances,
        simulating=_INTERPRETER_BYTES + working,
        setting_up=_INTERPRETER_BYTES + parts[largest][0],
        reducing=_INTERPRETER_BYTES + _COPIES_IN_REDUCING * 8 * longest**2,
        disk=stored.total,
        cure=f"The largest part is {largest}: {parts[largest][1]}",
    )


def _working_bytes(campaign: Campaign, by_name: dict[str, Cost]) -> float:
    """What one rank holds while it simulates or probes."""
    size, splits = campaign.settings.size(), campaign.settings.splits
    # With a GPU the host holds no batch, but only a lone map now and then.
    on_host = not backends.current().accelerator()
    width = backends.current().batch_width(size.nside) if on_host else 1
    number = _bytes_of_a_number(campaign)
    maps, modes = len(STOKES) * size.pixels, len(TEB) * (size.lmax + 1) ** 2
    transform = 16 * (size.lmax + 1) * size.nside if width > 1 else 1.5 * maps + 3 * modes
    batch = number * width * (transform + splits * maps + (1 + (splits > 1)) * modes)
    if together := campaign.recipe_width:
        tables = 40 * size.lmax**2 + 1.3e7 * number * together
        batch = tables + number * together * modes * (4 / 3 + min(splits - 1, 2))
    # Between channels, the filtered modes of all are held, and each probe has an output in all.
    held, probing = 0.0, 0.0
    for name, spec in campaign.specs.items():
        channels, own = len(spec.layout.channels), len(TEB) * (spec.layout.bands.lmax + 1) ** 2
        fields = (2 * effort.spectra_read(spec)) ** 0.5
        outputs = (channels > 1) * (fields**2 / len(TEB) + channels**2 / 2 + fields / 2) * own
        held += (channels > 1 and not spec.inputs) * channels * own
        if EXACT in campaign.analytic_models(name):
            probing = max(probing, number * width * (transform + 4 * maps + 5 * modes + outputs))
    batch += number * (together or width) * held
    batch += _bytes_of_finer_grid(campaign)
    if any(spec.config.iterates for spec in campaign.specs.values()):
        batch, probing = (
            one + number * width * (2 * maps + 6 * modes) for one in (batch, max(batch, probing))
        )
    if size.filtered:
        probing = max(probing, number * width * (transform + 3 * maps + 7 * modes))
    if any(cost.precise for cost in by_name.values()):
        batch += 8 * width * (transform + maps + 2 * modes)
        probing = 8 * width * (transform + 5 * maps + 4 * modes)
    if any(cost.shared.precise_transforms for cost in by_name.values()):
        probing = max(probing, 8 * width * (transform + 2 * maps + 3 * modes))
    if campaign.settings.run.backend == "jax":
        return _JAX_BYTES + (3 if on_host else 1) * max(batch, probing)
    return 1.15 * max(batch, probing)  # with the tables, and what is held for reuse


def _bytes_of_a_number(campaign: Campaign) -> int:
    return 8 if campaign.settings.run.precision == "double" else 4


def _bytes_of_finer_grid(campaign: Campaign) -> float:
    """What the skies of `simulate_nside` take before they are averaged down."""
    if finer := campaign.settings.sky.simulate_nside:
        return _bytes_of_a_number(campaign) * backends.current().batch_width(finer) * 120 * finer**2
    return 0.0


def _covariance_bytes(campaign: Campaign, name: str) -> float:
    """The most that is held while one estimator's covariances are made or reduced."""
    spec, models = campaign.specs[name], campaign.analytic_models(name)
    matrix, binning = 8 * spec.layout.size**2, spec.layout.bands.means
    read = effort.spectra_read(spec) ** 2
    blocks = read * (8 * len(binning) ** 2 + _BYTES_OF_A_BLOCK)
    held = [_COPIES_IN_REDUCING * matrix, *[3 * blocks] * bool(models)]
    if EXACT in models and spec.probing:
        held.append((sample_count(binning) + 7) * blocks)
    by_modes = EXACT in models and not spec.probing
    if by_modes or (set(models) - {EXACT} and not kernels.are_wide(binning)):
        held.append(matrix + 8 * max(20, by_modes * read) * binning.lmax**2)
    return max(held)


def shortage(campaign: Campaign, sky_fraction: float, ranks: int) -> str | None:
    """Why so many ranks cannot run the campaign on this machine, and what would fit."""
    need, have = needs(campaign, sky_fraction), available_memory()
    sharing = reducers(campaign, campaign.settings.run.realisations)
    if need.node(ranks, sharing) <= have:
        return None
    fitting = max((n for n in range(1, ranks) if need.node(n, sharing) <= have), default=0)
    cure = need.cure

    def fits(changed: Campaign) -> bool:
        return needs(changed, sky_fraction).node(ranks if fitting else 1, sharing) <= have

    if have <= _INTERPRETER_BYTES:
        cure = f"Python and its libraries alone take {gigabytes(_INTERPRETER_BYTES)}: ask for more"
    elif fitting:
        cure = f"Use at most {counted(fitting, 'rank')} on a node, with more threads each"
    elif changes := [*_estimator_that_fits(campaign, fits), *_grids_that_fit(campaign, fits)]:
        cure += f". It would fit with {'; or with '.join(changes)}"
    if campaign.recipe_width and fits(_changed(campaign, "run", low_memory=True)):
        cure += "; or set run.low_memory = true, which is several times slower"
    return (
        f"this needs {gigabytes(need.node(ranks, sharing))} on a node, and {gigabytes(have)} is "
        f"there. {cure}."
    )


def _changed(campaign: Campaign, section: str, **keys: object) -> Campaign:
    table = structs.replace(getattr(campaign.settings, section), **keys)
    return replace(campaign, settings=structs.replace(campaign.settings, **{section: table}))


def _grids_that_fit(campaign: Campaign, fits: Callable[[Campaign], bool]) -> list[str]:
    """Name the finest `simulate_nside` that fits, or else the finest `nside`, if any does."""
    sky = campaign.settings.sky
    finer = sky.simulate_nside or 0
    while (finer := finer // 2) >= sky.nside:
        if fits(_changed(campaign, "sky", simulate_nside=finer if finer > sky.nside else None)):
            return [f"sky.simulate_nside = {finer}"]
    table, nside = encode(campaign.settings), sky.nside
    while nside := nside // 2:
        # The band limits were filled in for the present grid, and shrink with it.
        lmax = min(campaign.lmax, 2 * nside)
        table["sky"].update(nside=nside, lmax=lmax)
        for estimator in table["estimators"].values():
            estimator["lmax"] = min(estimator["lmax"], lmax)
        with suppress(InputError):  # other keys, such as the edges of bands, may not allow it
            if fits(file.read(table) if campaign.specs else replace(file.read(table), specs={})):
                return [f"sky.nside = {nside}"]
    return []


def _estimator_that_fits(campaign: Campaign, fits: Callable[[Campaign], bool]) -> list[str]:
    """Name the least changes to the longest estimator that let the campaign fit, if any do."""
    if not campaign.specs:
        return []
    spec = max(campaign.specs.values(), key=lambda one: one.layout.size * one.layout.shape[0])
    spectra, bands, channels = spec.layout.spectra, spec.layout.bands, spec.layout.channels

    def will_do(layout: Layout) -> bool:
        specs = {**campaign.specs, spec.name: replace(spec, layout=layout)}
        return bool(layout.size) and fits(replace(campaign, specs=specs))

    def among(used: Sequence[str]) -> Layout:
        return replace(
            spec.layout, spectra=tuple(s for s in spectra if set(s.channels) <= set(used))
        )

    wider = sorted({round(1.3**power) for power in range(1, 30)})
    of_bb = tuple(one for one in spectra if one.plain == BB)
    choices: list[Iterable[tuple[str, Layout]]] = [
        (
            (
                f"bands = {w}",
                replace(spec.layout, bands=Bands.of_width(w, bands.lmax, lmin=bands.edges[0])),
            )
            for w in wider
            if 3 * w < bands.lmax
        ),
        [('spectra = ["BB"]', replace(spec.layout, spectra=of_bb))] * bool(of_bb),
        ((f"{n} of its `channels`", among(channels[:n])) for n in range(len(channels) - 1, 1, -1)),
    ]
    least = [next((text for text, layout in each if will_do(layout)), "") for each in choices]
    changes = ", or with ".join(filter(None, least))
    return [f"{changes} in estimators.{spec.name}"] if changes else []
