"""Madelon and Sonar from the folder in `JAXRNA_DATA`, or else labelled stand-ins."""

import os
from pathlib import Path

import numpy as np
from sklearn.datasets import make_classification


def _folder_with(file, dataset):
    folder = Path(os.environ.get("JAXRNA_DATA", "."))
    if (folder / file).is_file():
        return folder
    print(
        f"Get {file} from https://archive.ics.uci.edu/dataset/{dataset} and set "
        "JAXRNA_DATA to its folder.\nUsing a synthetic stand-in: the figures will differ "
        "from the text."
    )
    return None


def _stand_in(name, rows, columns, shift):
    a, y = make_classification(rows, columns, n_informative=5, flip_y=0.3, random_state=0)
    return f"synthetic stand-in for {name}", a + shift, 2.0 * y - 1


def madelon():
    """The name, features and labels of Isabelle Guyon's set."""
    if folder := _folder_with("madelon_train.data", 171):
        parts = (np.loadtxt(folder / f"madelon_train.{end}") for end in ("data", "labels"))
        return "Madelon", *parts
    return _stand_in("Madelon", 2000, 500, shift=20.0)


def sonar():
    """The same for Gorman and Sejnowski's set. Save sonar.all-data as sonar.csv."""
    if folder := _folder_with("sonar.csv", 151):
        *columns, kinds = np.loadtxt(folder / "sonar.csv", str, delimiter=",", unpack=True)
        return "Sonar", np.array(columns, float).T, np.where(kinds == "M", 1.0, -1.0)
    return _stand_in("Sonar", 208, 60, shift=2.0)
