"""The sky as a sum of Gaussian components: the CMB, and any foregrounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.backends.interface import RandomModes
from mcsim.base.arrays import Array
from mcsim.observation.sky.theory import cholesky
from mcsim.observation.streams import Stream
from mcsim.sphere.labels import TEB, Fields

CMB = "signal"  # the name of the CMB's random stream; stored campaigns depend on it


@dataclass(frozen=True)
class Component:
    """A Gaussian component of the sky, such as the CMB or dust.

    Its harmonic modes in a channel are s L g. Here s scales the component to the channel's
    frequency, L is the Cholesky factor of `spectra`, and g are unit normal deviates.
    """

    spectra: Array  # (spectrum, l)
    shares: Mapping[str, float]  # stream name -> factor; g is the weighted sum of the streams
    scalings: Mapping[str, float] = field(default_factory=dict)  # s_a, by channel; the default is 1
    name: str = CMB

    def scaling(self, channel: str) -> float:
        """Return the factor that scales this component's amplitude to a channel's frequency."""
        return self.scalings.get(channel, 1.0)

    @cached_property
    def roots(self) -> Array:
        """The Cholesky factor L of the spectra, with the axes (l, field, field)."""
        return cholesky(TEB.matrices(self.spectra))


def roots_by_stream(components: Sequence[Component], channel: str) -> dict[str, Array]:
    """Return the matrices that turn unit normal deviates into a channel's T, E, B sky modes.

    The deviates come from several independent, named streams of random numbers. The result has one
    array with shape (l, 3, 3) for each stream. The sky is the sum over the streams.
    """
    roots: dict[str, Array] = {}
    for component in components:
        for stream, share in component.shares.items():
            roots[stream] = (
                roots.get(stream, 0) + component.scaling(channel) * share * component.roots
            )
    return roots


def draw_modes(roots: Mapping[str, Array], stream: Stream, lmax: int, dtype: np.dtype) -> Array:
    """Draw the sky's harmonic modes up to `lmax`, as a sum over independent random streams.

    `roots` maps each stream's name to the matrices (l, field, field) that multiply its unit normal
    deviates. The deviates are drawn again on each call, so that they need not be kept in memory.
    """
    return backends.current().draw(random_modes(roots, stream, lmax, dtype))


def random_modes(
    roots: Mapping[str, Array], stream: Stream, lmax: int, dtype: np.dtype
) -> RandomModes:
    """Describe the modes that `draw_modes` gives, without drawing them."""
    parts = [(stream.branch(name).mode_keys, root[: lmax + 1]) for name, root in roots.items()]
    return RandomModes(parts, stream.indices, np.dtype(dtype))


def spectra_between(first: Component, second: Component, fields: Fields) -> Array:
    """Return the C_l between two components, or of one component, with shape (l, field, field).

    The fields are the T, E and B of each channel. The spectra have no beam.
    """
    if first is second:
        matrices = TEB.matrices(first.spectra)
    else:
        correlation = sum(share * second.shares.get(key, 0) for key, share in first.shares.items())
        matrices = correlation * first.roots @ second.roots.mT
    rows, columns = ([part.scaling(name) for name in fields.channels] for part in (first, second))
    return np.kron(np.outer(rows, columns), matrices)


def joint_spectra(components: Sequence[Component], fields: Fields) -> Array:
    """Return the auto- and cross-spectra of the total sky, between all channels' T, E and B.

    They are C_l without a beam, with shape (spectrum, l).
    """
    rows, columns = np.array(fields.pairs).T
    total = np.zeros((len(rows), components[0].spectra.shape[1]))
    for first in components:
        for second in components:
            total += spectra_between(first, second, fields)[:, rows, columns].T
    return total
