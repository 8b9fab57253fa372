"""How much faster eight threads make the steps of `mcsim init planck`, on a machine with any cores.

The speed-up is the processor time of all threads over that of the longest path. The path is the
main thread's time, with the slowest thread's part of any shared work in place of its own. So the
speed-up leaves out the limits of the memory's bandwidth.
"""

import time
from importlib import resources
from pathlib import Path
from unittest import mock

from measuring import report

THREADS = 8


def report_speed_up(name: str, work) -> None:
    from mcsim.backends import threads

    share, waits = threads.share, []

    def timed_share(shared, *arguments) -> None:
        seconds = [0.0] * THREADS

        def timed(part: int, parts: int) -> None:
            start = time.thread_time()
            shared(*arguments, part, parts)
            seconds[part] = time.thread_time() - start

        share(timed)
        waits.append(max(seconds) - seconds[0])

    of_all, of_main = time.process_time(), time.thread_time()
    with mock.patch.object(threads, "share", timed_share):
        work()
    of_all, path = time.process_time() - of_all, time.thread_time() - of_main + sum(waits)
    report(
        name, f"{path:.2f} s", f"all threads {of_all:.1f} s", f"{of_all / path:.1f} times faster"
    )


def smaller_planck(nside: int):
    from mcsim.assembly.experiment import Estimators, Experiment
    from mcsim.assembly.inputs import Inputs
    from mcsim.base.cache import SetupCache
    from mcsim.config.file import RawCampaign

    lmax = 3000 * nside // 2048
    overrides = {"sky.nside": nside, "sky.lmax": lmax, "estimators.flat.lmax": lmax * 5 // 6}
    campaign = RawCampaign.of(resources.files("mcsim.data") / "planck.toml").resolved(overrides)
    return Estimators(Experiment.of(Inputs(campaign.settings), SetupCache()), campaign.specs)


def batches() -> None:
    from mcsim.campaign.simulation import measure_rows

    estimators = smaller_planck(1024)
    simulator = estimators.experiment.simulator(1, estimators.specs.values())
    report_speed_up("the estimator's set-up at nside 1024", lambda: estimators["flat"])
    for name in "the first batch, with its tables", "a batch at nside 1024":
        skies = simulator.batches(range(16), 16)
        report_speed_up(name, lambda skies=skies: measure_rows(estimators, ["flat"], skies))


def withheld_bands() -> None:
    estimators = smaller_planck(512)
    built, experiment = estimators["flat"], estimators.experiment
    report_speed_up("the withheld bands at nside 512", lambda: experiment.aliasing(built))


def eight_threads(scratch: Path) -> None:
    import ducc0

    from mcsim.backends import threads

    ducc0.misc.resize_thread_pool(THREADS)  # by default it has no more threads than cores
    with threads.using(THREADS):
        batches()
        withheld_bands()
