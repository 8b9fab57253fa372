"""The benchmarks of several channels, on the campaigns that `mcsim init` prints."""

import tomllib
from functools import partial
from importlib import resources
from pathlib import Path

from measuring import Campaign, in_turn, ratio, report, shown


def published(name: str) -> dict:
    table = tomllib.loads(resources.files("mcsim.data").joinpath(f"{name}.toml").read_text())
    return {key: value for key, value in table.items() if key not in ("checks", "fit")}


def so_sat(scratch: Path) -> None:
    table = published("so_sat")
    whole = Campaign.of_table(scratch, table)
    set_up = whole.command("predict", ranks=2)
    # One of its maps: a channel alone, in one split, without the foregrounds.
    table |= {"channels": {"f093": table["channels"]["f093"]}, "foregrounds": {}}
    table["noise"]["splits"], table["estimators"]["pure"]["models"] = 1, []
    one_map = Campaign.of_table(scratch, table)
    ours, alone = in_turn(
        3, lambda: whole.simulating(32).seconds, lambda: one_map.simulating(256).seconds
    )
    report(
        "`so_sat`: a realisation",
        shown(ours),
        f"24 maps one by one {shown(24 * alone)}",
        f"{ratio(ours, 24 * alone)} times as long",
    )
    largest = max(set_up.gigabytes, whole.run(64, ranks=2).gigabytes)
    report(
        "`so_sat`: set-up with `exact` to 1%, on two ranks",
        f"{set_up.seconds / 60:.0f} min; at most {largest:.2f} GB a rank in the whole run",
        "its realisation, on two ranks",
        f"{ratio(2 * set_up.seconds, ours)} realisations",
    )


def many_channels(scratch: Path) -> None:
    """With auto-spectra alone, there is nothing to do but to simulate and to transform."""
    counts, table = (1, 6, 11, 22), published("litebird")
    keys, campaigns = table["estimators"]["all"], []
    for count in counts:
        channels = dict(list(table["channels"].items())[:count])
        for spectra in ([f"BB:{name}:{name}" for name in channels], ["BB"]):
            changes = {"channels": channels, "estimators": {"all": keys | {"spectra": spectra}}}
            campaigns.append(Campaign.of_table(scratch, table | changes))
    timers = [partial(lambda one: one.simulating(256).seconds, one) for one in campaigns]
    seconds = in_turn(3, *timers).reshape(len(counts), 2, -1)
    for count, (autos, every), crossed in zip(counts, seconds, campaigns[1::2], strict=True):
        crossed.run(256)
        few = crossed.reduce(1)
        crossed.run(1280)
        report(
            f"`litebird`, BB of {count} channels at nside 64: a realisation",
            f"{shown(autos)}; with the cross-spectra {shown(every)}; its reduction "
            f"{shown(max(crossed.reduce(1) - few, 0) / 1024)}",
            f"{count} times one channel {shown(count * seconds[0, 0])}",
            f"{ratio(autos, count * seconds[0, 0])}; {ratio(every, count * seconds[0, 0])} as long",
        )
