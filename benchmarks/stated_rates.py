"""Whether each statistic keeps its stated rate under each noise, in float32. It prints a table.

A cell has the lowest and the highest percentage over the settings: a strong and a weak signal, 8
and 64 points, alone and in a global fit. Those outside the allowed range follow the table.
"""

import multiprocessing
import sys

from testbeds.stated_rates import NOISES, SETTINGS, STATISTICS, rates

WORKERS = 2


def cell(found):
    shares = [100 * rate.share for rate in found if rate]
    if not shares:
        return "–"
    text = f"{min(shares):.1f}–{max(shares):.1f}"
    return text if all(rate.holds for rate in found if rate) else f"**{text}**"


def of_one_form(settings):
    """Settings that differ in their signal alone share their compiled code."""
    # The profile of a derived value is slow, and is the remedy only where a band falls short.
    is_short_and_alone = settings[0].length == "short" and settings[0].scope == "alone"
    names = [name for name in STATISTICS if name != "derived_profiles" or is_short_and_alone]
    return {setting: dict.fromkeys(STATISTICS) | rates(setting, names) for setting in settings}


if __name__ == "__main__":
    noises = sys.argv[1:] or NOISES
    chosen = [setting for setting in SETTINGS if setting.noise in noises]
    # This one goes beyond the usual kinds, and its global fits would be the slowest by far.
    chosen = [s for s in chosen if s[:2] != ("sigma function of two terms", "global")]
    forms = [chosen[first : first + 2] for first in range(0, len(chosen), 2)]
    found = {}
    with multiprocessing.get_context("spawn").Pool(WORKERS, maxtasksperchild=6) as pool:
        for own in pool.imap_unordered(of_one_form, forms):
            found |= own
            print(f"{len(found)} of {len(chosen)} settings", file=sys.stderr, flush=True)
    print("| noise | " + " | ".join(name.replace("_", " ") for name in STATISTICS) + " |")
    print("|---" * (1 + len(STATISTICS)) + "|")
    for noise in noises:
        rows = [found[setting] for setting in chosen if setting.noise == noise]
        print(f"| {noise} | " + " | ".join(cell([r[n] for r in rows]) for n in STATISTICS) + " |")
    cells = [(s, name, rate) for s in chosen for name, rate in found[s].items() if rate]
    print(f"{sum(rate.holds for *_, rate in cells)} of {len(cells)} hold. The others:")
    for setting, name, rate in cells:
        if not rate.holds or rate.answered < 0.95:
            print(f"{', '.join(setting)}: {name} {rate.share:.1%}; {rate.answered:.0%} answered")
