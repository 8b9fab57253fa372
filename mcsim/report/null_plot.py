"""The plot of the null tests of observed maps."""

import numpy as np
from matplotlib.figure import Figure

from mcsim.base.errors import InputError
from mcsim.report import style
from mcsim.results.reader import Results

_MOST_TESTS = 30


def null_tests(results: Results) -> Figure:
    """Plot the probability to exceed of each null test, or of the 30 least probable.

    Parameters
    ----------
    results : Results
        What `estimate` gave for a campaign whose estimators include a `difference`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    InputError
        If the results hold no null tests.
    """
    found = results.null_tests
    if found is None or not found.tests:
        raise InputError("there are no null tests here. Give `estimate` maps, and a `difference`.")
    tests, count = found.worst_first()[:_MOST_TESTS], len(found.tests)
    verdict = "is undecided" if found.verdict == "undecided" else found.verdict
    figure, (axes,) = style.panels(f"The set of {count} {verdict}")
    figure.set_figheight(2.0 + 0.2 * len(tests))
    values, places = (
        [max(test["probability_to_exceed"], 1e-8) for test in tests],
        np.arange(len(tests)),
    )
    axes.semilogx(
        (places + 1) / (count + 1), places, color=style.CHANCE, lw=5, label="chance alone"
    )
    axes.semilogx(values, places, "o", color=style.COLOURS[0], ms=4, label="your maps")
    limit, label = found.false_alarm_rate / count, "the set fails near here"
    axes.axvline(limit, color=style.COLOURS[1], lw=1, ls="--", label=label)
    axes.set_yticks(
        places, [style.plain(f"{t['estimator']} {t['spectrum']}") for t in tests], fontsize=8
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_xlim(min(*values, limit, 0.02) / 2, 1.2)
    axes.set(xlabel="probability to exceed", ylim=(len(tests) - 0.5, -0.5))
    style.legend(figure)
    return figure
