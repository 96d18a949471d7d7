"""Recognises the rows that sum up other rows, by their labels or by their numbers."""

import re

import numpy as np

from .._mpi.collective import Array
from .headings import Heading, normal

_WORDS = """
    mean means average averages avg ave median total totals subtotal grandtotal sum sums min max
    minimum maximum minima maxima count std stdev stddev stdv stdevp stdevs sd sem rms variance
    standarddeviation standarderror stderr stddeviation stdeviation range overall summary σ ∑ ø ⌀
    arithmeticmean weightedmean weightedaverage meanvalue statistics
    mittelwert mittel mw durchschnitt summe gesamt gesamtsumme gesamtergebnis zwischensumme
    insgesamt ergebnis standardabweichung stdabw stabw varianz anzahl spannweite
    moyenne moy médiane mediane somme totalgénéral soustotal écarttype ecarttype totaux
    media média promedio mediana suma soma somma totale totales totalgeneral totalgeral mínimo
    máximo minimo maximo massimo desviaciónestándar desviacionestandar desviacióntípica desvest
    desviopadrão desviopadrao deviazionestandard devst varianza variância
    gemiddelde gemiddeld mediaan totaal eindtotaal som standaardafwijking standaarddeviatie
    medel medelvärde summa totalt gennemsnit gjennomsnitt middel ialt standardavvikelse
    standardavvik keskiarvo mediaani yhteensä keskihajonta maks maksimum
    średnia srednia razem odchyleniestandardowe průměr priemer medián součet celkem átlag összesen
    összeg medie ortalama toplam medyan standartsapma ratarata jumlah trungbình tổng
    среднее средняя медиана сумма итого итог всего мин макс минимум максимум стандартноеотклонение
    середнє разом μέσοσόροσ σύνολο المتوسط متوسط المجموع ממוצע औसत कुल
    平均 平均值 平均値 均值 合计 合計 总计 總計 总和 小计 小計 最大 最小 最大值 最小值 最大値 最小値
    中位数 中央値 标准差 標準差 标准偏差 標準偏差
    평균 합계 총계 최대 최소 최대값 최소값 중앙값 표준편차
"""
_SIGNS = re.compile(r"[\s._:=*#'\"-]+")
_SUMMARIES = {_SIGNS.sub("", normal(word).casefold()) for word in _WORDS.split()}
# As in "Mean of all sensors", "Max value" and "Average (n = 12)".
_ADDITION = re.compile(
    r"^(overall|valeur|valor|valore) |\s*[(\[].*"
    r"|[ _](of|over|all|aller|der|des|de|del|values?|wert|temp\w*)\b.*"
)
_SHOWN = 5e-3  # The largest relative rounding of a cell that is saved with three digits.
# A longer cell is a remark. This leaves the longest word above room for an addition.
_LONGEST_LABEL = 60
_NUMBERED = re.compile(r"[a-zA-Z]*+[-_ ]?[0-9]")
_UNNUMBERED = re.compile(rf"\n(?!{_NUMBERED.pattern})(.*)")
_NAMES = re.compile(r"(sensor|probe|point|station|gauge)?[ _]?(name|id|label|no\.?)?", re.I)


def is_summary(cell: str) -> bool:
    """Whether a cell is a word such as Mean or Summe."""
    if _NUMBERED.match(cell):
        return False
    word = cell.strip(" \t*#=_-").casefold()
    if len(word) > _LONGEST_LABEL:
        return False
    return _SIGNS.sub("", _ADDITION.sub("", normal(word))) in _SUMMARIES


def has_summary(cells: list[str]) -> bool:
    """`is_summary` for many cells, most of which are names with a number."""
    return any(map(is_summary, set(_UNNUMBERED.findall("\n" + "\n".join(cells)))))


def ends_with_nameless_summary(names: list[str], numbers: Array) -> bool:
    """Whether only the last row lacks a name, and has the others' mean or sum in every column."""
    if len(names) < 3 or names[-1].strip() or not all(map(str.strip, names[:-1])):
        return False
    others, last = numbers[:-1], numbers[-1]
    sums, counts = np.nansum(others, axis=0), np.isfinite(others).sum(axis=0).clip(1)
    slack = _SHOWN * np.abs(np.nan_to_num(others)).max(axis=0)
    return bool((np.minimum(np.abs(last - sums), np.abs(last - sums / counts)) <= slack).all())


def label_columns(header: list[Heading], used: list[int], sample: list[list[str]]) -> list[int]:
    """The columns in which a row would be called a summary."""
    named = [index for index, column in enumerate(header) if _NAMES.fullmatch(column.text)]
    columns = sorted({0, *range(min(used)), *(i for i in named if i not in used)})

    def is_constant(index: int) -> bool:
        """Whether a column says Avg or the like in each row, of how the sensors were read."""
        cells = [cells[index] for cells in sample if index < len(cells)]
        return len(cells) > 1 and len(set(cells)) == 1 and is_summary(cells[0])

    return [index for index in columns if not is_constant(index)]
