"""How panel errors choose their units and write their values. A wave comes with its largest outcome first."""

import numpy as np
import pandas as pd


def at_ranks(wave: pd.DataFrame, *ranks: int) -> np.ndarray:
    return wave.index.isin(wave.index[list(ranks)])


def between_ranks(wave: pd.DataFrame, start: int, stop: int) -> np.ndarray:
    return wave.index.isin(wave.index[start:stop])


def among_top(wave: pd.DataFrame, rng: np.random.Generator, share: float, count: int) -> np.ndarray:
    """Choose `count` units from the largest `share` of them."""
    return wave.index.isin(rng.choice(wave.index[: max(round(share * len(wave)), count)], count, replace=False))


def some_of_largest(wave: pd.DataFrame, rng: np.random.Generator, most: int, among: int) -> np.ndarray:
    """Choose from one to `most` units among the largest."""
    return wave.index.isin(rng.choice(wave.index[:among], rng.integers(1, most + 1), replace=False))


def batch(wave: pd.DataFrame, rng: np.random.Generator, share: float) -> np.ndarray:
    """Choose rows that are adjacent in the delivered file, whose order the index keeps."""
    count = max(round(share * len(wave)), 1)
    return wave.index.isin(np.arange(count) + rng.integers(len(wave) - count + 1))


def few_of(wave: pd.DataFrame, rng: np.random.Generator, among: pd.Index, most: int) -> np.ndarray:
    """Choose from one to `most` of these units."""
    return wave.index.isin(rng.permutation(among)[: rng.integers(1, most + 1)])


def _decimals(wave: pd.DataFrame, most: int) -> int:
    return next((places for places in range(most) if np.allclose(wave.y, wave.y.round(places), rtol=0)), most)


def written_like(wave: pd.DataFrame, values: pd.Series) -> pd.Series:
    """Round to whole numbers if the wave's outcomes are whole, and otherwise to two decimals."""
    return values.round(0 if (wave.y % 1 == 0).all() else 2)


def replaced(wave: pd.DataFrame, rows: pd.Series | np.ndarray, values: pd.Series) -> pd.Series:
    """Give the chosen rows these values, with no more decimals than the wave's own outcomes have."""
    return wave.y.mask(rows, values.round(_decimals(wave, 3)))


def delivered(wave: pd.DataFrame, values: pd.Series, rows: pd.Series | np.ndarray | None = None) -> pd.Series:
    """Put the values in the chosen rows, or in all, with the wave's own decimals. A missing value changes nothing."""
    written = values.reindex(wave.index).round(_decimals(wave, 2)).fillna(wave.y)
    return written if rows is None else wave.y.mask(rows, written)
