"""Three cohorts from R's survival package. `NOTICE` in this folder has credits and licence."""

from importlib import resources

import pandas as pd

__all__ = ["mgus2", "rotterdam", "transplant"]


def mgus2() -> pd.DataFrame:
    """1,384 Mayo Clinic patients with monoclonal gammopathy (Kyle et al. 2002).

    `time` is in months, and `event` is "progression", "death" or "censored". `hgb`, `creat` and
    `mspike` have missing values.

    Examples:
        >>> import jaxcr
        >>> jaxcr.datasets.mgus2()["event"].value_counts().to_dict()
        {'death': 860, 'censored': 409, 'progression': 115}
    """
    return _load("mgus2")


def transplant() -> pd.DataFrame:
    """815 people on a waiting list for a liver (Kim et al. 2006).

    `futime` is in days, and `event` is "ltx" (transplanted), "death", "withdraw" or "censored".
    Some times are 0, and `age` has missing values.

    Examples:
        >>> import jaxcr
        >>> jaxcr.datasets.transplant()["event"].value_counts().to_dict()
        {'ltx': 636, 'censored': 76, 'death': 66, 'withdraw': 37}
    """
    return _load("transplant")


def rotterdam() -> pd.DataFrame:
    """2,982 patients with breast cancer (Royston and Altman 2013).

    Recurrence (`rtime`, `recur`) and death (`dtime`, `death`) are semi-competing, in days.

    Examples:
        >>> import jaxcr
        >>> jaxcr.datasets.rotterdam()[["recur", "death"]].sum().to_dict()
        {'recur': 1518, 'death': 1272}
    """
    return _load("rotterdam")


def _load(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
