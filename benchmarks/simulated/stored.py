"""Each seed's scores on disk, so that one method can be run again beside the others' results."""

import numpy as np
import pandas as pd


def merged(runs, folder, name, keys):
    """Put the runs' scores into ``{name}_seeds.csv``, and return all that it then holds.

    ``keys`` are the columns that identify a row. A score that was not run again stays.
    Without a folder nothing is read or written.
    """
    if not folder:
        return runs
    path, runs = folder / f"{name}_seeds.csv", runs.set_index(keys).round(2)
    if path.exists():
        old = pd.read_csv(path, keep_default_na=False, na_values="").set_index(keys)
        order = old.index.union(runs.index, sort=False), old.columns.union(runs.columns, sort=False)
        runs = runs.combine_first(old).loc[order]
    folder.mkdir(parents=True, exist_ok=True)
    runs.to_csv(path)
    return runs.reset_index()


def against_peer(runs, ours, peer, apart=()):
    """Return the means of each scenario, with the peer's best setting and ours on its seeds.

    The peer's columns are ``peer:setting``. The geometric mean is over the scenarios that have
    sources and are not ``apart``.
    """
    settings = [name for name in runs if name.startswith(f"{peer.lower()}:")]
    means = runs.groupby("scenario", sort=False).mean()
    table = means[[ours]].copy()
    if settings:
        table[f"{ours}, on {peer}'s seeds"] = (
            runs.dropna(subset=settings).groupby("scenario")[ours].mean()
        )
        table[peer] = means[settings].min(axis=1)
    if "times as fast" in means:
        table[f"times as fast as {peer}"] = means["times as fast"]
    if "sources" in means:
        table.loc["geometric mean"] = np.exp(
            np.log(table[means.sources.notna() & ~means.index.isin(apart)]).mean()
        )
        table["inside the radius, %"] = 100 * means.inside / means.sources
    last = table.index.isin(apart)
    return pd.concat([table[~last], table[last]]).round(1).reset_index()
