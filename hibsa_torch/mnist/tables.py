"""Reading images and labels from CSV files, as Kaggle has them and as spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .idx import MOST_BYTES, File, opened

PIXELS = 28 * 28
_LABEL = re.compile(r"labels?|class|target|digit|y", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def read_table(file: File) -> tuple[Tensor, Tensor]:
    """Return the images and labels of a file with a row for each image."""
    name = str(file)
    rows, separator = _wide_rows(_text(file), name)
    first = [cell.strip() for cell in rows[0][1].split(separator)]
    has_names = _is_text(first)
    numbered = [str(n) for n in range(PIXELS)]  # pandas's names for unnamed columns
    has_names |= any(_LABEL.fullmatch(cell) for cell in first) or set(numbered[1:]) <= set(first)
    header = first if has_names else []
    # Files that were joined repeat their header.
    rows = [row for row in rows if not has_names or row[1] != rows[0][1]]
    if not rows:
        raise ValueError(f"{name} has a header but no images")
    columns = zip(*(line.split(separator) for _, line in rows[:100]), strict=False)
    texts = [place for place, cells in enumerate(columns) if _is_text(cells)]
    table = _numbers(rows, separator, texts, name)
    if header and len(header) not in (table.shape[1], table.shape[1] - 1):
        raise ValueError(f"{name} has {len(header)} names for {table.shape[1]} columns")
    header = [""] * (table.shape[1] - len(header)) + header
    if any(_LABEL.fullmatch(header[place]) for place in texts) and table.shape[1] <= PIXELS + 1:
        raise ValueError(f"{name} has text as its labels; they must be the numbers 0 to 9")
    table, header = np.delete(table, texts, 1), np.delete(header, texts).tolist()
    if table.shape[1] > PIXELS and _numbers_the_rows(table[:, 0], header[0]):
        table, header = table[:, 1:], header[1:]
    column = _label_column(table, header, name)
    labels, pixels = table[:, column], np.delete(table, column, 1)
    pixels = pixels[:, _pixel_order(header[:column] + header[column + 1 :])]
    if pixels.max() <= 1:  # saved as shares of white
        pixels = (255 * pixels).round()
    for what, values, most in (("label", labels[:, None], 9), ("pixel", pixels, 255)):
        wrong = np.argwhere(~((values >= 0) & (values <= most) & (values == values.round())))
        if len(wrong):
            raise ValueError(
                f"{name}, line {rows[wrong[0][0]][0]}: the {what} {values[tuple(wrong[0])]:g} is "
                f"not a whole number from 0 to {most}"
            )
    images = torch.from_numpy(pixels.astype(np.uint8)).reshape(-1, 28, 28)
    return images, torch.from_numpy(labels.astype(np.int64))


def _text(file: File) -> str:
    with opened(file) as stream:
        raw = stream.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise ValueError(f"{file} is too large: the limit is {MOST_BYTES} bytes")
    if b"\0" in raw:
        raise ValueError(f"{file} holds null bytes, so it is not UTF-8 text; save it as CSV UTF-8")
    return raw.decode("utf-8-sig", errors="replace")  # only titles and names can be affected


def _wide_rows(text: str, name: str) -> tuple[list[tuple[int, str]], str]:
    """Return the numbered lines without titles, blank lines and notes, and their separator."""
    lines = list(enumerate(re.split(r"\r*\n|\r", text.replace("\xa0", " ")), 1))
    longest = max((line for _, line in lines[:100]), key=len)
    separator = next((s for s in ";\t|, " if longest.count(s) >= PIXELS - 1), None)
    if separator is None:
        raise ValueError(f"{name} has no line with the {PIXELS} pixels of an image")
    rows, is_title = [], True
    for number, line in lines:
        if '"' in line:  # a quoted name may hold the separator
            quoted = next(csv.reader([line], delimiter=separator))
            line = separator.join(c.replace(separator, "_") if quoted[1:] else c for c in quoted)
        line = line.strip().rstrip(separator + " \x1a")
        cells = line.count(separator) + 1
        is_title &= cells < PIXELS // 2
        # After the first row, a short line of numbers is a damaged image and must not be skipped.
        start = line.split(separator, 3)[:3]
        is_numbers = not _is_text(start[:1]) or (cells > 2 and not _is_text(start))
        if not is_title and (cells >= PIXELS // 2 or is_numbers):
            rows.append((number, line if separator == "," else line.replace(",", ".")))
    if not rows:
        raise ValueError(f"{name} has no line with the {PIXELS} pixels of an image")
    return rows, separator


def _is_text(cells: Sequence[str]) -> bool:
    return 2 * sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in cells) <= len(cells) - 1


def _numbers(rows: list[tuple[int, str]], separator: str, texts: list[int], name: str) -> Any:
    """Return the table, with zeros in the columns of text, such as the images' file names."""
    lines = [line for _, line in rows]
    zeros: dict[int | str, Any] = dict.fromkeys(texts, lambda _: 0)
    try:
        return np.loadtxt(lines, np.float32, None, separator, zeros, ndmin=2)
    except ValueError as error:
        width = max(rows[0][1].count(separator) + 1, PIXELS)
        for number, line in rows:
            cells = [cell.strip() for cell in line.split(separator)]
            if len(cells) != width:
                raise ValueError(
                    f"{name}, line {number}: {len(cells)} values, not {width}"
                ) from None
            for place, cell in enumerate(cells):
                if place not in texts and not _NUMBER.fullmatch(cell):
                    raise ValueError(f"{name}, line {number}: {cell!r} is not a number") from None
        raise ValueError(f"{name} is not a table of numbers: {error}") from error


def _numbers_the_rows(column: np.ndarray, title: str) -> bool:
    is_named = title.lower() in ("id", "imageid", "index", "unnamed: 0")
    return is_named or len(np.unique(column)) == len(column) > 10  # too many for labels


def _pixel_order(names: list[str]) -> list[int]:
    """Follow names such as pixel12 or 3x4, since sorting them as text scrambles the image."""
    places = [[int(number) for number in re.findall(r"\d+", name)] for name in names]
    return sorted(range(PIXELS), key=places.__getitem__) if all(places) else list(range(PIXELS))


def _label_column(table: np.ndarray, header: list[str], name: str) -> int:
    if table.shape[1] not in (PIXELS, PIXELS + 1):
        raise ValueError(f"{name} has {table.shape[1]} columns, not a label and {PIXELS} pixels")
    named = [place for place, cell in enumerate(header) if _LABEL.fullmatch(cell)]
    # A corner pixel is nearly always black, and a label mostly not 0.
    ends = [
        end for end in (0, PIXELS) if end < table.shape[1] and (table[:, end] != 0).mean() > 0.3
    ]
    if table.shape[1] == PIXELS or not (named or ends):
        raise ValueError(
            f"{name} has pixels but no labels, as the test file of a Kaggle competition. Give the "
            "path of the training file alone, and a part of it is held out for testing"
        )
    if not named and len(ends) > 1:
        raise ValueError(f"{name} could have its labels first or last; name their column 'label'")
    return (named or ends)[0]
