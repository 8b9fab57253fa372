"""Estimates the memory that a campaign needs, and finds how much this machine allows.

If a campaign needs too much, it is refused, and the message suggests settings that need less. This
module also chooses QML's solver if the user has not: the dense solver if its matrices fit in
memory, and otherwise the iterative solver.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msgspec import structs

from mcsim import backends
from mcsim.backends import sizes
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.base.wording import counted, gigabytes
from mcsim.config import file
from mcsim.config.car import CarSettings
from mcsim.config.decoding import encode
from mcsim.config.definition import Campaign
from mcsim.costs import effort, foregrounds
from mcsim.costs.lensing import lensing_cost
from mcsim.costs.sources_and_errors import numbers_held
from mcsim.costs.storage import storage
from mcsim.covariance import EXACT, FULL, WITHOUT_APPROXIMATION
from mcsim.covariance.probe_error import sample_count
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import EstimatorConfig, Spec
from mcsim.estimators.qml.solvers import QmlConfig
from mcsim.grids.healpix import Healpix
from mcsim.io.source import physical_memory
from mcsim.observation.cost import Cost, Size
from mcsim.observation.real_sky import LAST_NSIDE_OF_MANY_SKIES, WIDTH
from mcsim.sphere import kernels
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import BB, STOKES, TEB


def available_memory() -> float:
    """Return the bytes of memory that this process may use.

    That is MCSIM_MEMORY_GB if it is set. Otherwise it is the lowest limit of the machine, the
    control group and the SLURM job.
    """
    stated = os.environ.get("MCSIM_MEMORY_GB")
    if stated:
        with suppress(ValueError):
            if 0 < float(stated) < math.inf:
                return float(stated) * 1e9
        raise InputError(
            f"the environment variable MCSIM_MEMORY_GB is {stated!r}, which is not a finite "
            "number above zero",
            "Set it to a number of gigabytes, such as 8, or unset it",
            kind="bad variable",
        )
    limits: list[float] = [physical_memory()]
    for names in ["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]:
        with suppress(KeyError, ValueError):  # the product of these variables is in MiB
            limits.append(math.prod(int(os.environ[name]) for name in names) << 20)
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        group = root / Path("/proc/self/cgroup").read_text().strip().rpartition(":/")[2]
        files = [folder / "memory.max" for folder in (group, *group.parents)]
        files.append(root / "memory/memory.limit_in_bytes")
        texts = (path.read_text().strip() for path in files if path.is_file())
        limits += [int(text) for text in texts if text.isdigit()]
    return float(min(limit for limit in limits if limit > 0))


def require(need: float, cure: str) -> None:
    """Raise InputError if `need` bytes exceed the available memory.

    `cure` is the advice in the message, and completes the sentence "To need less, ...".
    """
    available = available_memory()
    if need > available:
        raise InputError(
            f"this needs {gigabytes(need)} of memory, but only {gigabytes(available)} is available",
            f"To need less, {cure}",
            kind="too little memory",
        )


_INTERPRETER_BYTES = 2.4e8  # Python with numpy, scipy, numba and mcsim's compiled code
_COPIES_IN_REDUCING = 2.3  # copies of a covariance in memory while the statistics are computed
# Over a whole exact covariance, the memory grows to this many times the modes of one batch of probe
# vectors. It was measured at nside 1024.
_KEPT_PROBES = 2.5
_BYTES_OF_A_BLOCK = 300  # the overhead of one block of a BlockMatrix
_NUMBERS_OF_A_TRIAL_SKY = 45  # numbers in memory for each pixel while aliasing is predicted
_NUMBERS_OF_A_BATCHED_TRIAL_SKY = 150  # on a coarse grid, its pixels have up to 16 parts each
_JAX_BYTES = 5e8  # JAX's compiler and the compiled code
_RESOLUTIONS_ARCMIN = 0.5, 1, 2, 3, 4, 6, 8, 12, 20, 30, 60, 120, 240  # to advise on CAR


@dataclass(frozen=True)
class Needs:
    """The bytes of memory that each stage of a campaign needs, and the bytes of disk.

    The stages run one after another, so their peaks do not add up.
    """

    shared: float  # what is computed before the simulations; each node holds one copy
    mapped: float  # covariances mapped from disk, which the system can drop from memory
    simulating: float  # on each MPI rank, while it simulates skies
    setting_up: float  # on a rank that does a whole step of the set-up; see `builders`
    reducing: float  # on each rank that computes the statistics of the simulated band powers
    disk: float
    cure: str  # a sentence that names the largest use of memory, and says how to reduce it

    @property
    def rank(self) -> float:
        """The peak bytes of memory of one MPI rank, without the cached results that ranks share."""
        return max(self.simulating, self.setting_up, self.reducing)

    def node(self, ranks: int, reducers: int) -> float:
        """Return the peak memory, in bytes, of a node that runs `ranks` MPI ranks.

        The peak is over three stages: building the estimators, simulating the skies, and computing
        the statistics of the band powers. At most `reducers` ranks work in the last stage.
        """
        idle = _INTERPRETER_BYTES
        # The first stage counts only part of `shared`, because a matrix is shared only when done.
        stages = (
            self.setting_up + (ranks - 1) * self.simulating + self.shared / 4,
            ranks * self.simulating + self.shared,
            min(ranks, reducers) * (self.reducing - idle) + ranks * idle,
        )
        return max(stages)


def builders(campaign: Campaign, ranks: int) -> int:
    """Return how many of a node's `ranks` have the memory to do a step of the set-up at once."""
    need = needs(campaign, campaign.settings.size().grid_fraction)
    spare = available_memory() - need.shared - ranks * need.simulating
    return int(min(max(spare / max(need.setting_up - need.simulating, 1), 1), ranks))


def reducers(campaign: Campaign, realisations: int) -> int:
    """Return how many MPI ranks should compute the statistics of the simulated band powers.

    Each such rank needs the memory for a whole covariance matrix. So another rank is used only if
    there are enough realisations to make that worthwhile.
    """
    return max(
        1, realisations // max([256, *(layout.size for layout in campaign.layouts.values())])
    )


def needs(campaign: Campaign, sky_fraction: float) -> Needs:
    """Estimate a campaign's memory and disk space. `sky_fraction` is the unmasked fraction."""
    settings, by_name = campaign.settings, effort.costs(campaign, sky_fraction)
    size, working = settings.size(), _working_bytes(campaign, by_name)
    per_pixel = _NUMBERS_OF_A_TRIAL_SKY
    if settings.sky.pixel_window and 0 < (settings.sky.nside or 0) <= LAST_NSIDE_OF_MANY_SKIES:
        per_pixel = WIDTH * _NUMBERS_OF_A_BATCHED_TRIAL_SKY
    trial_sky = per_pixel * effort.bytes_of_a_number(campaign) * size.pixels
    observing = max(working, trial_sky, 8 * (11 + 3 * len(size.fields.channels)) * size.pixels)
    parts = {f"sky.nside = {settings.sky.nside}": (observing, "lower it")}
    if settings.sky.car:
        cure = "lower sky.lmax" if size.modes > size.pixels else "use fewer or larger pixels"
        parts = {f"the maps of {size.grid}, with sky.lmax = {size.lmax}": (observing, cure)}
    if _bytes_of_finer_grid(campaign) > observing / 2:
        parts = {f"sky.simulate_nside = {settings.sky.simulate_nside}": (observing, "lower it")}
    if settings.sky.lensing and lensing_cost(settings).working_bytes > observing / 2:
        parts = {f"sky.lensing.lmax = {settings.sky.lensing.lmax}": (observing, "lower it")}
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
    """Return the bytes that one MPI rank needs to simulate skies or compute an exact covariance."""
    size, splits = campaign.settings.size(), campaign.settings.splits
    # With a GPU, the host holds only single maps and never a batch.
    on_host = not backends.current().accelerator()
    width = backends.current().batch_width(size.grid, size.lmax) if on_host else 1
    number_bytes = effort.bytes_of_a_number(campaign)
    maps, modes = len(STOKES) * size.pixels, len(TEB) * (size.lmax + 1) ** 2
    of_rings = 8 * (size.lmax + 1) * size.ring_pairs  # the Fourier coefficients of Q and U
    if not size.grid.rings.are_whole:  # the rings of a patch go in groups
        of_rings = min(of_rings, 2 * (size.pixels + size.modes))
    transform = of_rings if width > 1 else 1.5 * maps + 3 * modes
    transform += modes * bool(size.grid.image_window and size.grid.rings.are_whole)
    batch = number_bytes * width * (transform + splits * maps + (1 + (splits > 1)) * modes)
    together = campaign.streaming_width
    if together:
        batch = 40 * size.lmax**2 + number_bytes * together * _numbers_in_a_pass(campaign, together)
    # With several channels, the filtered modes of every channel are held at once. Each probe
    # vector of the exact covariance also gives modes in every channel.
    held, probing = 0.0, 0.0
    for name, spec in campaign.specs.items():
        channels, filtered_modes = (
            len(spec.layout.channels),
            len(TEB) * (spec.layout.bands.lmax + 1) ** 2,
        )
        fields = (2 * effort.spectra_read(spec)) ** 0.5
        outputs = (
            (channels > 1) * (fields**2 / len(TEB) + channels**2 / 2 + fields / 2) * filtered_modes
        )
        probe_bytes = number_bytes
        if spec.config.sums_channels:
            # The ILC holds a few arrays of modes for each channel, in double precision.
            outputs, probe_bytes = channels * (modes + 6 * filtered_modes), 8
            held += channels * filtered_modes * (8 / number_bytes - 1)
        held += (channels > 1 and not spec.inputs) * channels * filtered_modes
        if {EXACT, FULL} & {*campaign.analytic_models(name)}:
            probing = max(
                probing, probe_bytes * width * (transform + 4 * maps + 5 * modes + outputs)
            )
    batch += number_bytes * (together or width) * held
    batch += number_bytes * width * numbers_held(campaign.settings)
    batch += number_bytes * width * foregrounds.numbers_held(campaign.settings)
    batch += _bytes_of_finer_grid(campaign)
    batch += lensing_cost(campaign.settings).working_bytes
    if any(spec.config.iterates for spec in campaign.specs.values()):
        batch, probing = (
            without_iteration + number_bytes * width * (2 * maps + 6 * modes)
            for without_iteration in (batch, max(batch, probing))
        )
    if size.filtered:
        probing = max(probing, number_bytes * width * (transform + 3 * maps + 7 * modes))
    elif size.grid.image_window or not size.grid.rings.are_whole:
        # These are the probes of the pixel window, or on a patch those of the dipole's fit.
        probing = max(probing, number_bytes * width * (transform + 2 * maps + 3.5 * modes))
    if any(cost.precise for cost in by_name.values()):
        batch += 8 * width * (transform + maps + 2 * modes)
        probing = 8 * width * (transform + 5 * maps + 4 * modes)
    if any(cost.shared.precise_transforms for cost in by_name.values()):
        probing = max(probing, 8 * width * (transform + 2 * maps + 3 * modes))
    if campaign.settings.run.backend == "cpu" and size.is_fine:
        probing = max(probing, _bytes_of_probes_in_zones(campaign))
    if campaign.settings.run.backend == "jax":
        return _JAX_BYTES + (3 if on_host else 1) * max(batch, probing)
    return 1.15 * max(batch, probing)  # 15% more for tables and for arrays that are kept for reuse


def _bytes_of_probes_in_zones(campaign: Campaign) -> float:
    """Return the bytes of a batch of probe vectors that stays batched on a fine grid, or else 0."""
    exact = (pair for pair in effort.pairs(campaign) if pair.model in WITHOUT_APPROXIMATION)
    of_exact = [_KEPT_PROBES * effort.probe_bytes_in_zones(campaign, pair) for pair in exact]
    of_windows = [
        effort.window_probe_bytes_in_zones(campaign, spec) for spec in campaign.specs.values()
    ]
    of_modes = max([*of_exact, *of_windows], default=0)
    of_zones = effort.bytes_of_a_number(campaign) * (
        6 * sizes.MOST_IN_A_ZONE + _in_images(campaign)
    )
    width = backends.current().batch_width(campaign.settings.sky.grid, campaign.lmax, None, True)
    return width * (of_modes + of_zones) if of_modes else 0


def _numbers_in_a_pass(campaign: Campaign, width: int) -> float:
    """Return how many numbers a pass over a fine grid holds for each sky, in modes and maps."""
    size, specs = campaign.settings.size(), campaign.specs
    pure = sum(getattr(spec.config, "purify_b", False) for spec in specs.values())
    modes = len(TEB) * size.modes
    sources, sinks = 1 + size.splits * size.correlated_noise, size.splits * (len(specs) + pure)
    fitting = sizes.MOST_BYTES_IN_A_PASS / (effort.bytes_of_a_number(campaign) * width * modes)
    share = min(max(fitting, 2 + size.correlated_noise) / (sources + sinks), 1)
    # T is made after polarisation, and the earlier splits' modes wait for the later ones.
    sets = share * max(2 / 3 * (sources + sinks), sources / 3 + sinks) + min(size.splits - 1, 2)
    zones = 2 * sizes.MOST_IN_A_ZONE
    # Whole images take the place of the signal's modes of polarisation.
    images = max(_in_images(campaign) - 2 * size.modes, 0)
    return sets * modes + zones * (2 + (size.splits > 1) + 2 * bool(pure)) + images


def _in_images(campaign: Campaign) -> int:
    """Return the numbers in the whole Q and U images that a pass holds for CAR's filters."""
    size = campaign.settings.size()
    copies = 2 if size.filtered and size.only_fourier else int(bool(size.grid.image_window))
    return 2 * copies * size.pixels if sizes.is_fine(size.pixels) else 0


def _bytes_of_finer_grid(campaign: Campaign) -> float:
    """Return the bytes of a batch of skies at `simulate_nside`, before they are degraded."""
    finer = campaign.settings.sky.simulate_nside
    if finer:
        width = backends.current().batch_width(Healpix(finer), 2 * finer)
        return effort.bytes_of_a_number(campaign) * width * 120 * finer**2
    return 0.0


def _covariance_bytes(campaign: Campaign, name: str) -> float:
    """Return the peak memory, in bytes, of computing and analysing one estimator's covariances."""
    spec, listed = campaign.specs[name], campaign.analytic_models(name)
    models = [EXACT if model == FULL else model for model in listed]
    matrix, binning = 8 * spec.layout.size**2, spec.layout.bands
    read = effort.spectra_read(spec) ** 2
    blocks = read * (8 * len(binning) ** 2 + _BYTES_OF_A_BLOCK)
    held = [_COPIES_IN_REDUCING * matrix, 3 * blocks if set(models) - {EXACT} else 0]
    if FULL in listed:  # all the terms are held at once, twice over while they are symmetrised
        held.append((3 + 2 * len(spec.effects)) * matrix)
    if EXACT in models:  # its columns are decoupled on one side only
        columns = 8 * spec.layout.size * effort.spectra_read(spec) * len(binning)
        held.append((columns + matrix) * (3 + sample_count(binning) * bool(spec.accuracy)))
    if set(models) - {EXACT} and not kernels.are_wide(binning):
        held.append(matrix + 8 * 20 * binning.lmax**2)
    return max(held)


def shortage(campaign: Campaign, sky_fraction: float, ranks: int) -> Notice | None:
    """Return a notice if this machine has too little memory for `ranks` MPI ranks, or else None.

    The notice suggests a change of settings that needs less memory.
    """
    need, available = needs(campaign, sky_fraction), available_memory()
    sharing = reducers(campaign, campaign.settings.run.realisations)
    if need.node(ranks, sharing) <= available:
        return None
    fitting = max((n for n in range(1, ranks) if need.node(n, sharing) <= available), default=0)
    cure = need.cure

    def fits(changed: Campaign) -> bool:
        return needs(changed, sky_fraction).node(ranks if fitting else 1, sharing) <= available

    if available <= _INTERPRETER_BYTES:
        cure = f"Ask for more memory: Python alone takes {gigabytes(_INTERPRETER_BYTES)}"
    elif fitting:
        cure = f"Use at most {counted(fitting, 'rank')} on a node, with more threads each"
    else:
        changes = [*_estimator_that_fits(campaign, fits), *_grids_that_fit(campaign, fits)]
        if changes:
            cure += f". It would fit with {'; or with '.join(changes)}"
    if campaign.streaming_width and fits(_changed(campaign, "run", low_memory=True)):
        cure += "; or set run.low_memory = true, which is several times slower"
    return Notice(
        f"this needs {gigabytes(need.node(ranks, sharing))} of memory on a node, but only "
        f"{gigabytes(available)} is available",
        cure,
        kind="too little memory",
    )


def _changed(campaign: Campaign, section: str, **keys: object) -> Campaign:
    table = structs.replace(getattr(campaign.settings, section), **keys)
    return replace(campaign, settings=structs.replace(campaign.settings, **{section: table}))


def _grids_that_fit(campaign: Campaign, fits: Callable[[Campaign], bool]) -> list[str]:
    """Suggest a lower resolution at which the campaign fits in memory.

    Returns a list with one text, such as "sky.nside = 256", or an empty list if no resolution fits.
    Lower values of `simulate_nside` are tried first, and then those of `_lower_resolutions`.
    """
    sky = campaign.settings.sky
    finer = sky.simulate_nside or 0
    while sky.nside and finer // 2 >= sky.nside:
        finer //= 2
        if fits(_changed(campaign, "sky", simulate_nside=finer if finer > sky.nside else None)):
            return [f"sky.simulate_nside = {finer}"]
    table = encode(campaign.settings)
    for text, keys in _lower_resolutions(campaign):
        # The estimators' values of lmax were set for the original grid, so they are lowered too.
        table["sky"].update(keys)
        for estimator in table["estimators"].values():
            estimator["lmax"] = min(estimator["lmax"], keys["lmax"])
        with suppress(InputError):  # other keys, such as the edges of bands, may not allow it
            if fits(file.read(table) if campaign.specs else replace(file.read(table), specs={})):
                return [text]
    return []


def _lower_resolutions(campaign: Campaign) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield ever lower resolutions, each as a text for the user and as keys of [sky].

    A CAR grid gets larger pixels only if they outnumber the modes, and if no file sets the grid.
    Otherwise only lmax is lowered.
    """
    sky, size = campaign.settings.sky, campaign.settings.size()
    if sky.nside:
        for nside in (sky.nside >> halvings for halvings in range(1, sky.nside.bit_length())):
            yield f"sky.nside = {nside}", {"nside": nside, "lmax": min(size.lmax, 2 * nside)}
        return
    assert isinstance(sky.car, CarSettings)
    if size.modes > size.pixels or not sky.car.resolution_arcmin:
        for lmax in (size.lmax >> halvings for halvings in range(1, size.lmax.bit_length() - 1)):
            yield f"sky.lmax = {lmax}", {"lmax": lmax}
        return
    for arcmin in (value for value in _RESOLUTIONS_ARCMIN if value > sky.car.resolution_arcmin):
        car = structs.replace(sky.car, resolution_arcmin=arcmin)
        lmax = min(size.lmax, car.grid(None).usual_lmax)
        text = f"sky.car.resolution_arcmin = {arcmin}"
        if lmax < size.lmax:
            text += f" and sky.lmax = {lmax}"
        yield text, {"car": {**encode(sky.car), "resolution_arcmin": arcmin}, "lmax": lmax}


def _estimator_that_fits(campaign: Campaign, fits: Callable[[Campaign], bool]) -> list[str]:
    """Suggest changes to the largest estimator that would make the campaign fit in memory.

    Three changes are tried separately: wider bands, only BB, and fewer channels. Returns a list
    with one text that names the changes that work, or an empty list if none works.
    """
    if not campaign.specs:
        return []
    spec = max(
        campaign.specs.values(),
        key=lambda candidate: candidate.layout.size * candidate.layout.shape[0],
    )
    spectra, bands, channels = spec.layout.spectra, spec.layout.bands, spec.layout.channels

    def layout_fits(layout: Layout) -> bool:
        specs = {**campaign.specs, spec.name: replace(spec, layout=layout)}
        return bool(layout.size) and fits(replace(campaign, specs=specs))

    def among(used: Sequence[str]) -> Layout:
        return replace(
            spec.layout,
            spectra=tuple(spectrum for spectrum in spectra if set(spectrum.channels) <= set(used)),
        )

    wider = sorted({round(1.3**power) for power in range(1, 30)})
    of_bb = tuple(spectrum for spectrum in spectra if spectrum.plain == BB)
    choices: list[Iterable[tuple[str, Layout]]] = [
        (
            (
                f"bands = {width}",
                replace(spec.layout, bands=Bands.of_width(width, bands.lmax, lmin=bands.edges[0])),
            )
            for width in wider
            if 3 * width < bands.lmax
        ),
        [('spectra = ["BB"]', replace(spec.layout, spectra=of_bb))],
        (
            (f"{count} of its `channels`", among(channels[:count]))
            for count in range(len(channels) - 1, 1, -1)
        ),
    ]
    least = [
        next((text for text, layout in candidates if layout_fits(layout)), "")
        for candidates in choices
    ]
    changes = ", or with ".join(filter(None, least))
    return [f"{changes} in estimators.{spec.name}"] if changes else []


_SHARE_OF_MEMORY = 0.97  # the most that dense QML may use; Python and the maps need the rest


def is_open(config: EstimatorConfig) -> bool:
    """Return whether this is a QML estimator whose solver is left for mcsim to choose."""
    return isinstance(config, QmlConfig) and config.solver is None and config.may_iterate


def bytes_to_build(spec: Spec, size: Size) -> float:
    """Return the peak memory, in bytes, that is needed to build one estimator."""
    cost = spec.config.cost(spec.layout, size)
    return max(cost.setup_bytes + cost.stored_bytes / 4, cost.stored_bytes)


def must_iterate(
    spec: Spec, size: Callable[[float], Size], sky_fraction: Callable[[], float]
) -> bool:
    """Return whether mcsim must choose QML's iterative solver, for lack of memory.

    It is False if the estimator's settings already decide the solver. The function `sky_fraction`
    has to read the mask, so it is called only if the dense matrices of a full sky would not fit.
    """
    available = _SHARE_OF_MEMORY * available_memory()
    if not is_open(spec.config) or bytes_to_build(spec, size(1.0)) <= available:
        return False
    return bytes_to_build(spec, size(sky_fraction())) > available


def iterating(
    campaign: Campaign,
    stored: Mapping[str, Mapping[str, object]],
    sky_fraction: Callable[[Spec], float] | None,
) -> list[str]:
    """Return the names of the QML estimators for which mcsim chooses the iterative solver.

    Only estimators that do not set `solver` are considered. If an estimator is in `stored`, which
    holds the settings of an earlier run, it keeps the solver of that run. Any other estimator is
    listed if its dense matrices do not fit in memory. If `sky_fraction` is None, the memory is not
    checked, and only `stored` is used.
    """

    def iterates(spec: Spec) -> bool:
        if spec.name in stored or sky_fraction is None:
            return stored.get(spec.name, {}).get("solver") == "iterative"
        return must_iterate(spec, campaign.settings.size, lambda: sky_fraction(spec))

    return [
        name for name, spec in campaign.specs.items() if is_open(spec.config) and iterates(spec)
    ]


def with_iteration(config: EstimatorConfig) -> EstimatorConfig:
    """Return a copy of a QML estimator's settings, with solver = "iterative"."""
    return structs.replace(config, solver="iterative")
