"""The data sets: two from the folder in `JAXRNA_DATA`, the rest from scikit-learn."""

import os
from pathlib import Path

import numpy as np
from sklearn import datasets

Data = tuple[np.ndarray, np.ndarray]


class MissingDataError(FileNotFoundError):
    """A data file is absent. The message says where to get it."""


def _find(name: str, source: str) -> Path:
    folder = os.environ.get("JAXRNA_DATA")
    if not folder or not (Path(folder) / name).is_file():
        raise MissingDataError(
            f"get {name} from {source} and set JAXRNA_DATA to its folder"
        )
    return Path(folder) / name


def madelon() -> Data:
    """Isabelle Guyon's set for the NIPS 2003 feature selection challenge."""
    source = "https://archive.ics.uci.edu/dataset/171"
    features = np.loadtxt(_find("madelon_train.data", source))
    return features, np.loadtxt(_find("madelon_train.labels", source))


def sonar() -> Data:
    """Gorman and Sejnowski's sonar returns: +1 for a mine, -1 for a rock."""
    source = "https://archive.ics.uci.edu/dataset/151 (there called sonar.all-data)"
    table = np.loadtxt(_find("sonar.csv", source), delimiter=",", dtype=str)
    return table[:, :-1].astype(float), np.where(table[:, -1] == "M", 1.0, -1.0)


def cancer() -> Data:
    """The Wisconsin breast cancer set, raw, with labels of -1 and +1."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return features, 2.0 * labels - 1.0


def digits() -> Data:
    """Handwritten digits, 8 x 8, with pixels in [0, 1]."""
    features, labels = datasets.load_digits(return_X_y=True)
    return features / 16.0, labels


def photo(size: int) -> np.ndarray:
    """A grey square from scikit-learn's china.jpg, mirrored where it is too short."""
    grey = datasets.load_sample_image("china.jpg").mean(axis=2) / 255.0
    grey = np.pad(grey, ((0, 640 - len(grey)), (0, 0)), mode="reflect")
    top = max(0, (427 - size) // 2)
    return grey[top : top + size, 64 : 64 + size]


def standardised(data: Data) -> Data:
    """The same set with columns of mean 0 and variance 1."""
    features, labels = data
    return (features - features.mean(axis=0)) / features.std(axis=0), labels
