"""Rows of totals and subtotals in a sheet, which are no observations.

They are found by their arithmetic, in any language. A row that is half empty, or that has a word
for "total", needs less of it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.files.numerals import PLAIN
from raykern.files.table import ReadOptions, Table, listing

_WORDS = """
(sub-?|sous-|grand)?tota(l|ls|le|li|al|ux|les|is) sum sums summe summa somme suma soma somma
(gesamt|zwischen|teil|end)(summe|ergebnis)? insgesamt ergebnis yhteensä razem celkem összesen toplam
jumlah итого итог всего σύνολο المجموع average mean avg mittelwert durchschnitt moyenne promedio
"""
_WORD = rf"(?i)(^|\PL)({'|'.join(_WORDS.split())})(\PL|$)|[合总總小][计計]|総計|[합총소]계"
# Digits in which a row must agree with a sum. A chance match is as rare as ten to the minus that.
WORD_DIGITS, SPARSE_DIGITS, FULL_DIGITS = 1.5, 3, 6
MOST_SUMMED = 64  # columns


def without_totals(table: Table, options: ReadOptions) -> Table:
    """For a table of text."""
    if len(table) < 4 or options.totals == "keep":
        return table
    is_total = (sheet := _Sheet.of(table.data, options.levels)).totals()
    if is_total.any() and np.any(sheet.has_word & ~is_total):  # as in a firm's name
        nowhere = np.zeros(len(table), bool)
        is_total = replace(sheet, has_word=nowhere, has_label=nowhere).totals()
    if not is_total.any():
        return table
    rows = np.flatnonzero(is_total)
    places = listing([table.where(row) for row in rows[:3]], shown=str)
    more = f", and {len(rows) - 3:,} more" * (len(rows) > 3)
    note = f"{table.source}: left out as totals of other rows: {places}{more}."
    note += " If they are not, give --totals keep."
    return replace(table.filter(~is_total), notes=(*table.notes, note))


@dataclass(frozen=True)
class _Sheet:
    values: np.ndarray  # (n, columns of numbers), with 0 for any other cell
    units: np.ndarray  # of each column's last digit
    has_word: np.ndarray  # (n,)
    has_label: np.ndarray  # (n,): such a word before the row's figures, where a label stands
    emptiness: np.ndarray  # (n,): the share of the columns that are nearly full in which it is not

    @staticmethod
    def of(data: pa.Table, levels: frozenset[str]) -> "_Sheet":
        numbers, known = list[pa.ChunkedArray](), [level.lower() for level in levels]
        has_word, has_label, has_figure = np.zeros((3, len(data)), bool)
        n_empty, n_full = np.zeros(len(data)), 0
        for column in data.columns:
            if column.null_count <= max(0.35 * len(data), 1):
                n_empty += np.asarray(column.is_null()) if column.null_count else 0
                n_full += 1
            try:
                column.slice(0, 64).cast(pa.float64())  # a cast that fails is slow
                values = column.cast(pa.float64())
            except pa.ArrowInvalid:
                words = np.asarray(pc.match_substring_regex(column, _WORD).fill_null(False))
                if known and words.any():
                    is_level = pc.is_in(pc.utf8_lower(column), pa.array(known, column.type))
                    words = words & ~np.asarray(is_level)
                has_word |= words
                has_label |= words & ~has_figure
                if not (pc.mean(pc.match_substring_regex(column[:64], PLAIN)).as_py() or 0) > 0.5:
                    continue
                is_number = pc.match_substring_regex(column, PLAIN)
                values = pc.if_else(is_number, column, None).cast(pa.float64())
            has_figure |= np.asarray(values.is_valid())
            numbers = [*numbers[1 - MOST_SUMMED :], values]
        matrix = np.array([np.asarray(figures) for figures in numbers]).reshape(-1, len(data)).T
        matrix = np.where(np.abs(matrix) < 1e150, matrix, 0)
        return _Sheet(matrix, _last_digits(matrix), has_word, has_label, n_empty / max(n_full, 1))

    def totals(self) -> np.ndarray:
        n = len(self.values)
        is_total = self.has_label & (self.emptiness >= np.median(self.emptiness) + 0.4)
        # A footer may also hold means.
        is_total[-3:] |= self.has_label[-3:] & (self.emptiness[-3:] > self.emptiness[:-3].max())
        starts, start, length = [0], 0, 256
        while start < n:
            stop = min(start + length, n)
            block = self.values[start:stop] * ~is_total[start:stop, None]
            before = np.vstack([np.zeros(block.shape[1]), block[:-1]])
            sums, largest = np.cumsum(before, axis=0), np.maximum.accumulate(np.abs(before))
            rows = np.arange(start, stop)
            is_sum = is_total[rows] | self._agree(rows, sums, largest, rows - start)
            if is_sum.any():
                is_total[row := start + int(is_sum.argmax())] = True
                while row + 1 < n and self._sums_earlier(row + 1, starts, is_total):
                    is_total[row := row + 1] = True
                starts.append(start := row + 1)
                length = 256
            elif stop == n:
                break
            else:
                length *= 8
        is_total[-1] |= self._sums_earlier(n - 1, [0], is_total)
        is_total[0] |= self._sums_rest(0, self.values[1:][~is_total[1:]])
        return is_total if is_total.sum() < n / 2 + 1 else np.zeros(n, bool)

    def _sums_earlier(self, row: int, starts: list[int], is_total: np.ndarray) -> bool:
        """Whether it totals several blocks, as a grand total does."""
        is_likely = self.has_word[row] or self.emptiness[row] or row == len(is_total) - 1
        if is_total[row] or not is_likely:
            return bool(is_total[row])
        return any(
            self._sums_rest(row, self.values[start:row][~is_total[start:row]])
            for start in {0, *starts[-50:]}
        )

    def _sums_rest(self, row: int, others: np.ndarray) -> bool:
        largest = np.abs(others).max(axis=0, initial=0)[None]
        count = np.array([len(others)])
        return bool(self._agree(np.array([row]), others.sum(axis=0)[None], largest, count)[0])

    def _agree(
        self, rows: np.ndarray, sums: np.ndarray, largest: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Whether each row is a total, given the sum and the largest of `counts` others."""
        values = self.values[rows]
        slack = self.units * np.sqrt(counts)[:, None] * np.where(self.units < 0.5, 0.6, 0)
        slack = slack + 4e-16 * counts[:, None] * np.abs(sums)
        matches = (np.abs(values - sums) <= slack) & (np.abs(sums) > 20 * slack)
        if not (at := np.flatnonzero(matches.any(axis=1))).size:
            return np.zeros(len(rows), bool)
        size = np.abs(values[at])
        digits = np.log10(np.maximum(size / np.maximum(2 * slack[at], self.units), 1))
        # A sum whose terms cancel stays among the usual values, so every row has a chance of it.
        is_alone = (self.has_word[rows[at]] & (counts[at] == 1))[:, None]  # a group of one row
        digits -= np.log10(len(self.values)) * ((size <= 1.1 * largest[at]) & ~is_alone)
        is_repeat = np.abs(size - largest[at]) <= slack[at]
        digits = np.where(matches[at] & (is_alone | ~is_repeat), digits.clip(0), 0)
        is_sparse = self.emptiness[rows[at]] > np.median(self.emptiness[:4096])
        # A round quantity equals the sum of those before it by chance. Other figures then say so.
        last_digits = _last_digits(size.reshape(1, -1)).reshape(size.shape)
        is_precise = size >= 10**SPARSE_DIGITS * last_digits
        is_borne_out = is_precise | np.all(matches[at] | (size == 0), axis=1)[:, None]
        is_total = np.zeros(len(rows), bool)
        is_total[at] = (
            (self.has_word[rows[at]] & (digits.sum(axis=1) >= WORD_DIGITS))
            | (is_sparse & (digits.sum(axis=1) >= SPARSE_DIGITS))
            | ((digits * (size > 2.5 * largest[at])).sum(axis=1) >= FULL_DIGITS)
            | np.any(matches[at] & (size > 10 * largest[at]) & is_borne_out, axis=1)
        )
        return is_total


def _last_digits(values: np.ndarray) -> np.ndarray:
    some, units = values[:: len(values) // 500 + 1], np.full(values.shape[1], 1e-9)
    for decimals in range(8, -7, -1):
        is_round = np.abs(some.round(decimals) - some) <= 1e-13 * np.abs(some)
        units[is_round.all(axis=0)] = 0.1**decimals
    return units
