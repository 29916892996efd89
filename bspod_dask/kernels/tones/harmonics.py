"""Sort tones into families: a fundamental and its multiples, also those that sampling has folded back."""

import numpy as np

_MOST_SKIPPED = 2  # harmonics in a row that a family may lack; one, where they are aliased


def families(
    frequency: np.ndarray, power: np.ndarray, doubt: np.ndarray, rate: float, real: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each tone's fundamental frequency, its harmonic number, and whether it is aliased.

    `doubt` is how far off each frequency may be, and `rate` is the sampling rate. The tones of a `real`
    record mirror at zero, and its negative ones make families of their own.
    """
    fundamental, harmonic = frequency.copy(), np.ones(len(frequency), np.int64)
    aliased = np.zeros(len(frequency), bool)
    free = np.ones(len(frequency), bool)
    while True:
        found = {
            int(i): _family(int(i), frequency, power, doubt, free, rate, real) for i in np.flatnonzero(free)
        }
        # Any tone has a few chances to fold onto another, so resolved harmonics count first.
        best = max(
            found, key=lambda i: (sum(not m[2] for m in found[i]), len(found[i]), power[i]), default=None
        )
        if best is None or not found[best]:
            return fundamental, harmonic, aliased
        free[best] = False
        for member, number, folded in found[best]:
            fundamental[member], harmonic[member], aliased[member] = frequency[best], number, folded
            free[member] = False


def _family(
    first: int,
    frequency: np.ndarray,
    power: np.ndarray,
    doubt: np.ndarray,
    free: np.ndarray,
    rate: float,
    real: bool,
) -> list[tuple[int, int, bool]]:
    """(tone, harmonic number, aliased) of the `free` multiples of the tone `first`."""
    free = free & (np.arange(len(free)) != first)
    base, error = float(frequency[first]), float(doubt[first])
    members: list[tuple[int, int, bool]] = []
    number = last = 1
    while free.any():
        number += 1
        folded = abs(number * base) > rate / 2
        if number - last > (2 if folded else _MOST_SKIPPED + 1):
            break
        expected = (number * base + rate / 2) % rate - rate / 2
        sign = np.sign(expected * base) if real else 1.0
        miss = np.where(free & ((power < power[first]) | (not folded)), sign * frequency - expected, np.inf)
        tone = int(abs(miss).argmin())
        if abs(miss[tone]) <= min(np.hypot(doubt[tone], number * error), abs(base) / 8):
            members.append((tone, number, folded))
            free[tone], last = False, number
            # A higher harmonic tells the fundamental more finely.
            trust = error**2 / (error**2 + (doubt[tone] / number) ** 2)
            base, error = base + trust * miss[tone] / number, error * np.sqrt(1 - trust)
    return members
