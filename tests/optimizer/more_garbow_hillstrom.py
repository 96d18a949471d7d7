"""The problems of Moré, Garbow and Hillstrom, "Testing Unconstrained Optimization Software".

The starts and minima are theirs (ACM TOMS 7). Osborne 1 is among NIST's sets, as MGH17.
"""

import numpy as np
from numpy import arange, array, cos, exp, sin, sqrt


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0].real < 0)
    return array([10 * (x[2] - 10 * turn), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def bard(x):
    y = array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    i = arange(1, 16)
    return y - x[0] - i / ((16 - i) * x[1] + np.minimum(i, 16 - i) * x[2])


def meyer(x):
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427]
    return x[0] * exp(x[1] / (45 + 5 * arange(1, 17) + x[2])) - [*y, 3820, 3307, 2872]


def box(x, t=arange(1, 11) / 10):  # noqa: B008
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return array([a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return array([*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)])


def kowalik_osborne(x):
    y = array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    u = array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x):
    t = arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def watson(x):
    powers = (arange(1, 30) / 29)[:, None] ** arange(len(x))
    rows = powers[:, :-1] @ (arange(1, len(x)) * x[1:]) - (powers @ x) ** 2 - 1
    return array([*rows, x[0], x[1] - x[0] ** 2 - 1])


def variably_dimensioned(x):
    weighted = arange(1, len(x) + 1) @ (x - 1)
    return array([*(x - 1), weighted, weighted**2])


def rank_one_with_zeros(x):
    return array([0, *arange(1, 9), 0]) * (arange(2, 5) @ x[1:-1]) - 1


def gaussian(x):
    y = array([9, 44, 175, 540, 1295, 2420, 3521, 3989, 3521, 2420, 1295, 540, 175, 44, 9]) / 1e4
    return x[0] * exp(-x[1] * ((8 - arange(1, 16)) / 2 - x[2]) ** 2 / 2) - y


def gulf(x):
    t = arange(1, 100) / 100
    gap = 25 + (-50 * np.log(t)) ** (2 / 3) - x[1]
    return exp(-((gap * np.sign(gap.real)) ** x[2]) / x[0]) - t


def biggs(x):
    t = arange(1, 14) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def osborne_2(x):
    y = [1366, 1191, 1112, 1013, 991, 885, 831, 847, 786, 725, 746, 679, 608, 655, 616, 606, 602]
    y += [626, 651, 724, 649, 649, 694, 644, 624, 661, 612, 558, 533, 495, 500, 423, 395, 375]
    y += [372, 391, 396, 405, 428, 429, 523, 562, 607, 653, 672, 708, 633, 668, 645, 632, 591]
    y += [559, 597, 625, 739, 710, 729, 720, 636, 581, 428, 292, 162, 98, 54]
    t = arange(65) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return array(y) / 1e3 - x[0] * exp(-t * x[4]) - peaks


def penalty_2(x):
    n, e = len(x), exp(x / 10)
    y = exp(arange(2, n + 1) / 10) + exp(arange(1, n) / 10)
    small = sqrt(1e-5) * array([*(e[1:] + e[:-1] - y), *(e[1:] - exp(-0.1))])
    return array([x[0] - 0.2, *small, arange(n, 0, -1) @ x**2 - 1])


def boundary_value(x):
    padded = np.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + (x + I10 / 11 + 1) ** 3 / 242


def integral_equation(x):
    t = I10 / 11
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + kernel @ (x + t + 1) ** 3 / 22


def broyden_banded(x):
    offset = I10 - I10[:, None]
    return x * (2 + 5 * x**2) + 1 - ((offset >= -5) & (offset <= 1) & (offset != 0)) @ (x + x**2)


def chebyquad(x):
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(axis=0)[1:]
    return means + [0 if i % 2 else 1 / (i**2 - 1) for i in range(1, len(x) + 1)]


I3, I10 = arange(1, 4), arange(1, 11)
# The function, its start, and the least sum of squares.
PROBLEMS = {
    "Rosenbrock": (lambda x: array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1], 0),
    "Freudenstein and Roth": (
        lambda x: (
            x[0]
            + array([-13 + ((5 - x[1]) * x[1] - 2) * x[1], -29 + ((x[1] + 1) * x[1] - 14) * x[1]])
        ),
        [0.5, -2],
        48.9842,
    ),
    "Powell badly scaled": (
        lambda x: array([1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001]),
        [0, 1],
        0,
    ),
    "Brown badly scaled": (lambda x: array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]), [1, 1], 0),
    "Beale": (lambda x: array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** I3), [1, 1], 0),
    "Jennrich and Sampson": (
        lambda x: 2 + 2 * I10 - exp(I10 * x[0]) - exp(I10 * x[1]),
        [0.3, 0.4],
        124.362,
    ),
    "helical valley": (helical_valley, [-1, 0, 0], 0),
    "Bard": (bard, [1, 1, 1], 8.21487e-3),
    "Meyer": (meyer, [0.02, 4000, 250], 87.9458),
    "Box": (box, [0, 10, 20], 0),
    "Powell singular": (powell_singular, [3, -1, 0, 1], 0),
    "Wood": (wood, [-3, -1, -3, -1], 0),
    "Kowalik and Osborne": (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
    "Brown and Dennis": (brown_dennis, [25, 5, -5, -1], 85822.2),
    "Watson 6": (watson, np.zeros(6), 2.28767e-3),
    "Watson 9": (watson, np.zeros(9), 1.39976e-6),
    "penalty I": (
        lambda x: array([*(sqrt(1e-5) * (x - 1)), x @ x - 0.25]),
        [1, 2, 3, 4],
        2.24997e-5,
    ),
    "variably dimensioned": (variably_dimensioned, 1 - I10 / 10, 0),
    "Brown almost linear": (
        lambda x: array([*(x[:-1] + x.sum() - 11), x.prod() - 1]),
        np.full(10, 0.5),
        0,
    ),
    "linear, rank 1": (lambda x: I10 * (arange(1, 6) @ x) - 1, np.ones(5), 90 / 42),
    "linear, rank 1 with zeros": (rank_one_with_zeros, np.ones(5), 124 / 34),
    "linear, full rank": (lambda x: np.pad(x, (0, 5)) - x.sum() / 5 - 1, np.ones(5), 5),
    "Gaussian": (gaussian, [0.4, 1, 0], 1.12793e-8),
    "Gulf": (gulf, [5, 2.5, 0.15], 0),
    "Biggs EXP6": (biggs, [1, 2, 1, 1, 1, 1], 0),
    "Osborne 2": (osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
    "extended Rosenbrock": (
        lambda x: array([*(10 * (x[1::2] - x[::2] ** 2)), *(1 - x[::2])]),
        [-1.2, 1] * 5,
        0,
    ),
    "extended Powell": (lambda x: powell_singular(x.reshape(3, 4).T).ravel(), [3, -1, 0, 1] * 3, 0),
    "penalty II": (penalty_2, np.full(4, 0.5), 9.37629e-6),
    "trigonometric": (
        lambda x: 3 - cos(x).sum() + I3 * (1 - cos(x)) - sin(x),
        np.full(3, 1 / 3),
        0,
    ),
    "boundary value": (boundary_value, I10 / 11 * (I10 / 11 - 1), 0),
    "integral equation": (integral_equation, I10 / 11 * (I10 / 11 - 1), 0),
    "Broyden tridiagonal": (
        lambda x: (3 - 2 * x) * x - np.pad(x, 1)[:-2] - 2 * np.pad(x, 1)[2:] + 1,
        np.full(10, -1.0),
        0,
    ),
    "Broyden banded": (broyden_banded, np.full(10, -1.0), 0),
    "Chebyquad": (chebyquad, arange(1, 9) / 9, 3.51687e-3),
}
