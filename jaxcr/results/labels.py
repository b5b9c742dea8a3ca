"""Tables of labels, with a row for each estimate."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcr.data.types import Label


def label_grid(**labels: Collection[Label]) -> pd.DataFrame:
    """Every combination of the labels, with the last varying fastest."""
    positions = np.indices([len(x) for x in labels.values()]).reshape(len(labels), -1)
    pairs = zip(labels.items(), positions, strict=True)
    return pd.DataFrame({name: label_array(values).take(index) for (name, values), index in pairs})


def label_array(values: Collection[Label]) -> pd.Index:
    """Labels of mixed types keep their types."""
    return pd.Index(values, tupleize_cols=False).to_flat_index()


def as_index(labels: pd.DataFrame) -> pd.Index:
    """Levels keep their order of appearance, so that pandas treats the index as sorted."""
    if labels.shape[1] == 1:
        return pd.Index(labels.iloc[:, 0])
    codes, levels = zip(*(pd.factorize(x) for _, x in labels.items()), strict=True)
    return pd.MultiIndex(levels, codes, names=labels.columns)
