"""The backward information filter, the map that it gives, and their gradient, as C functions.

A step makes one node, y = μ + σ u, where μ = a + φ·s depends on the state s, and puts it in slot j.
The pseudo-observations after that step add up to exp(−½ sᵀ Ω s + ω·s). With C = Ω[j, j], B = ω[j],
r the rest of Ω's row j, and k = 1 / (1 + C σ²):

    u = k σ (B − r·s − C μ) + √k z

and integrating u out leaves, for the state before the step,

    Ω ← Ω + k (C φ + r) φᵀ + k (φ − σ² r) rᵀ
    ω ← ω + k (B − C a) φ − k (a + σ² B) r

No step divides by σ, which may be tiny or 0. Every argument is a pointer. A *spec* describes the
system in whole numbers: a head, and then tables of steps, edges, observations and entries.
"""

import math

import numpy as np

from pymc_mala._compat.numba import c_function, jit_inline

Pointer = np.ndarray  # as Python passes it, and as the code below indexes it

# A spec's head: what the forward pass is given, the counts, and where the later tables start.
GIVEN, STEPS, SLOTS, NUMBERS, OBSERVATIONS, EDGES, SEEN, ENTRIES, HEAD = range(9)
FROM_Z, FROM_U, FROM_VALUES = range(3)
# A step. The innovation is gain · (location + scale · u), and those and the drift are places in the
# numbers. ELEMENT is its place in z, or −1, and IS_LEVEL says whether that element's value is y.
SLOT, ELEMENT, IS_LEVEL, DRIFT, GAIN, LOCATION, SCALE, END_EDGE, END_SEEN, STEP = range(10)
# The tape has a row for each step: these, and then r.
_C, _B, _K, _ROOT, _Y, _OLD, _MU, _U, TAPED = range(9)
VECTORS = 6  # of the state's size, that follow Ω in working memory


@jit_inline
def _row(n: int) -> int:
    """Return where a step lies. A row of zeros comes before the first."""
    return HEAD + (n + 1) * STEP


@jit_inline
def _edges(spec: Pointer, at: int) -> range:
    """Return where each edge of a step lies: a slot that it reads, and the place of its weight."""
    start = spec[EDGES]
    return range(start + 2 * spec[at - STEP + END_EDGE], start + 2 * spec[at + END_EDGE], 2)


@jit_inline
def _entries(spec: Pointer, observation: int) -> range:
    """Return where each entry of an observation lies. They are laid out as edges are."""
    start, at = spec[ENTRIES], spec[SEEN] + 2 * observation
    return range(start + 2 * spec[at], start + 2 * spec[at + 2], 2)


@jit_inline
def _clear(memory: Pointer, start: int, count: int) -> None:
    for i in range(count):
        memory[start + i] = 0.0


@jit_inline
def _moments(spec: Pointer, numbers: Pointer, at: int) -> tuple[float, float]:
    """Return a step's a and σ."""
    gain = numbers[spec[at + GAIN]]
    drift = numbers[spec[at + DRIFT]] + gain * numbers[spec[at + LOCATION]]
    return drift, gain * numbers[spec[at + SCALE]]


@jit_inline
def _filter(spec: Pointer, numbers: Pointer, c: Pointer, b: Pointer, tape: Pointer, d: int) -> None:
    matrix = spec[STEPS] * (TAPED + d)
    vector, phi = matrix + d * d, matrix + d * d + d
    _clear(tape, matrix, d * (d + VECTORS))
    for n in range(spec[STEPS] - 1, -1, -1):
        at, row = _row(n), n * (TAPED + d)
        for o in range(spec[at - STEP + END_SEEN], spec[at + END_SEEN]):
            which = spec[spec[SEEN] + 2 * o + 3]
            for e in _entries(spec, o):
                loading = numbers[spec[e + 1]]
                tape[vector + spec[e]] += b[which] * loading
                for f in _entries(spec, o):
                    place = matrix + spec[e] * d + spec[f]
                    tape[place] += c[which] * loading * numbers[spec[f + 1]]
        j, r, (a, sigma) = spec[at + SLOT], row + TAPED, _moments(spec, numbers, at)
        precision, natural = max(tape[matrix + j * d + j], 0.0), tape[vector + j]
        k = 1 / (1 + precision * (sigma * sigma))
        tape[row + _C], tape[row + _B], tape[row + _K] = precision, natural, k
        tape[matrix + j * d + j] = tape[vector + j] = 0.0
        for i in range(d):
            tape[r + i] = tape[matrix + j * d + i]
            tape[matrix + j * d + i] = tape[matrix + i * d + j] = tape[phi + i] = 0.0
        for e in _edges(spec, at):
            tape[phi + spec[e]] += numbers[spec[e + 1]]
        along_phi, along_r = k * (natural - precision * a), k * (a + sigma * sigma * natural)
        for i in range(d):
            own, link = tape[phi + i], tape[r + i]
            tape[vector + i] += along_phi * own - along_r * link
            p, q = k * (precision * own + link), k * (own - sigma * sigma * link)
            for m in range(d):
                tape[matrix + i * d + m] += p * tape[phi + m] + q * tape[r + m]


@c_function
def forward(
    spec: Pointer,
    numbers: Pointer,
    given: Pointer,
    c: Pointer,
    b: Pointer,
    out: Pointer,
    residuals: Pointer,
    roots: Pointer,
    tape: Pointer,
) -> None:
    """Write the values from z, or else z and the observed sums. Write u, √k and the tape too."""
    d = spec[SLOTS]
    _filter(spec, numbers, c, b, tape, d)
    state = spec[STEPS] * (TAPED + d) + d * (d + 2)
    observed = state + d * (VECTORS - 2)
    for n in range(spec[STEPS]):
        at, row = _row(n), n * (TAPED + d)
        j, element, (mu, sigma) = spec[at + SLOT], spec[at + ELEMENT], _moments(spec, numbers, at)
        for e in _edges(spec, at):
            mu += numbers[spec[e + 1]] * tape[state + spec[e]]
        u = 0.0
        if element >= 0:
            natural = tape[row + _B]
            for i in range(d):
                natural -= tape[row + TAPED + i] * tape[state + i]
            mean = tape[row + _K] * sigma * (natural - tape[row + _C] * mu)
            tape[row + _ROOT] = roots[element] = root = math.sqrt(tape[row + _K])
            location, scale = numbers[spec[at + LOCATION]], numbers[spec[at + SCALE]]
            centre = mu if spec[at + IS_LEVEL] else location
            if spec[GIVEN] == FROM_Z:
                u = mean + root * given[element]
                out[element] = centre + scale * u
            else:
                u = given[element] if spec[GIVEN] == FROM_U else (given[element] - centre) / scale
                out[element] = (u - mean) / root
            residuals[element] = u
        tape[row + _MU], tape[row + _U], tape[row + _OLD] = mu, u, tape[state + j]
        tape[row + _Y] = tape[state + j] = mu + sigma * u
        if spec[GIVEN] != FROM_Z:  # only learning needs what the data see
            for o in range(spec[at - STEP + END_SEEN], spec[at + END_SEEN]):
                total = 0.0
                for e in _entries(spec, o):
                    total += numbers[spec[e + 1]] * tape[state + spec[e]]
                tape[observed + spec[spec[SEEN] + 2 * o + 3]] = total


@c_function
def pullback(
    spec: Pointer,
    numbers: Pointer,
    z: Pointer,
    c: Pointer,
    b: Pointer,
    tape: Pointer,
    by_values: Pointer,
    by_residuals: Pointer,
    by_roots: Pointer,
    by_numbers: Pointer,
    by_z: Pointer,
    work: Pointer,
) -> None:
    """Write the gradient in the numbers, followed by those in c and b, and the gradient in z."""
    d, steps = spec[SLOTS], spec[STEPS]
    matrix = 4 * steps  # after a row for each step: the gradients so far in its B, k, a and σ
    vector, state, by_state = matrix + d * d, matrix + d * (d + 1), matrix + d * (d + 2)
    phi, by_phi, by_r = matrix + d * (d + 3), matrix + d * (d + 4), matrix + d * (d + 5)
    _clear(by_numbers, 0, spec[NUMBERS])
    _clear(work, matrix, d * (d + VECTORS))
    for i in range(d):
        work[state + i] = tape[steps * (TAPED + d) + d * (d + 2) + i]
    for n in range(steps - 1, -1, -1):  # back through the map
        at, row = _row(n), n * (TAPED + d)
        j, element, (_, sigma) = spec[at + SLOT], spec[at + ELEMENT], _moments(spec, numbers, at)
        by_mu = by_y = work[by_state + j]
        work[by_state + j], work[state + j] = 0.0, tape[row + _OLD]
        by_natural = by_k = by_sigma = 0.0
        if element >= 0:
            k, root, u = tape[row + _K], tape[row + _ROOT], tape[row + _U]
            by_value = by_values[element]
            by_u = by_residuals[element] + sigma * by_y + numbers[spec[at + SCALE]] * by_value
            by_numbers[spec[at + SCALE]] += by_value * u
            if spec[at + IS_LEVEL]:
                by_mu += by_value
            else:
                by_numbers[spec[at + LOCATION]] += by_value
            by_z[element], by_natural = root * by_u, k * sigma * by_u
            natural = tape[row + _B] - tape[row + _C] * tape[row + _MU]
            for i in range(d):
                natural -= tape[row + TAPED + i] * work[state + i]
                work[by_state + i] -= by_natural * tape[row + TAPED + i]
            by_k = by_u * sigma * natural + (by_u * z[element] + by_roots[element]) / (2 * root)
            by_sigma = by_y * u + by_u * k * natural
            by_mu -= tape[row + _C] * by_natural
        for e in _edges(spec, at):
            by_numbers[spec[e + 1]] += by_mu * work[state + spec[e]]
            work[by_state + spec[e]] += by_mu * numbers[spec[e + 1]]
        work[4 * n], work[4 * n + 1] = by_natural, by_k
        work[4 * n + 2], work[4 * n + 3] = by_mu, by_sigma
    for n in range(steps):  # and forward again, through the filter
        at, row = _row(n), n * (TAPED + d)
        j, r, (a, sigma) = spec[at + SLOT], row + TAPED, _moments(spec, numbers, at)
        precision, natural, k = tape[row + _C], tape[row + _B], tape[row + _K]
        by_natural = work[4 * n]
        _clear(work, phi, d)
        for e in _edges(spec, at):
            work[phi + spec[e]] += numbers[spec[e + 1]]
        variance = sigma * sigma
        along_phi, along_r = natural - precision * a, a + variance * natural
        phi_phi = phi_r = r_r = on_phi = on_r = 0.0
        for i in range(d):
            p = q = 0.0
            for m in range(d):
                p += work[matrix + i * d + m] * work[phi + m]
                q += work[matrix + i * d + m] * tape[r + m]
            own, link, by_vector = work[phi + i], tape[r + i], work[vector + i]
            phi_phi, phi_r, r_r = phi_phi + own * p, phi_r + link * p, r_r + link * q
            on_phi, on_r = on_phi + by_vector * own, on_r + by_vector * link
            work[by_phi + i] = k * (2 * (precision * p + q) + along_phi * by_vector)
            work[by_r + i] = k * (2 * (p - variance * q) - along_r * by_vector)
            work[by_r + i] -= by_natural * work[state + i]
        for e in _edges(spec, at):
            by_numbers[spec[e + 1]] += work[by_phi + spec[e]]
        by_k = work[4 * n + 1] + precision * phi_phi + 2 * phi_r - variance * r_r
        by_k += along_phi * on_phi - along_r * on_r
        by_a = work[4 * n + 2] - k * (precision * on_phi + on_r)
        by_sigma = work[4 * n + 3] - 2 * k * sigma * (r_r + natural * on_r + k * precision * by_k)
        gain, location, scale = spec[at + GAIN], spec[at + LOCATION], spec[at + SCALE]
        by_numbers[spec[at + DRIFT]] += by_a
        by_numbers[gain] += by_a * numbers[location] + by_sigma * numbers[scale]
        by_numbers[location] += by_a * numbers[gain]
        by_numbers[scale] += by_sigma * numbers[gain]
        for i in range(d):
            work[matrix + j * d + i] = work[matrix + i * d + j] = work[by_r + i] / 2
        by_precision = k * (phi_phi - a * on_phi - k * variance * by_k)
        work[matrix + j * d + j] = by_precision - by_natural * tape[row + _MU]
        work[vector + j] = by_natural + k * (on_phi - variance * on_r)
        work[state + j] = tape[row + _Y]
        for o in range(spec[at - STEP + END_SEEN], spec[at + END_SEEN]):
            which, by_c, by_b = spec[spec[SEEN] + 2 * o + 3], 0.0, 0.0
            for e in _entries(spec, o):
                p = 0.0
                for f in _entries(spec, o):
                    p += work[matrix + spec[e] * d + spec[f]] * numbers[spec[f + 1]]
                by_c += p * numbers[spec[e + 1]]
                by_b += work[vector + spec[e]] * numbers[spec[e + 1]]
                by_numbers[spec[e + 1]] += 2 * c[which] * p + b[which] * work[vector + spec[e]]
            by_numbers[spec[NUMBERS] + which] = by_c
            by_numbers[spec[NUMBERS] + spec[OBSERVATIONS] + which] = by_b


@c_function
def scores(
    spec: Pointer,
    numbers: Pointer,
    tape: Pointer,
    by_z: Pointer,
    prior_scores: Pointer,
    out: Pointer,
    work: Pointer,
) -> None:
    """Write the likelihood's gradient in each observed sum, from the density's gradient in z.

    Going back, it undoes the map's chain rule, which leaves the gradient in u. An observation then
    accounts for whatever the later ones do not, at the last innovation that it depends on.
    """
    d = spec[SLOTS]
    undone, later, own, waiting = 0, d, 2 * d, -1  # gradients in the state, and an observation
    _clear(work, 0, 3 * d)
    _clear(out, 0, spec[OBSERVATIONS])
    for n in range(spec[STEPS] - 1, -1, -1):
        at, row = _row(n), n * (TAPED + d)
        j, element, (_, sigma) = spec[at + SLOT], spec[at + ELEMENT], _moments(spec, numbers, at)
        if spec[at + END_SEEN] > spec[at - STEP + END_SEEN]:
            o = spec[at + END_SEEN] - 1
            waiting = spec[spec[SEEN] + 2 * o + 3]
            _clear(work, own, d)
            for e in _entries(spec, o):
                work[own + spec[e]] += numbers[spec[e + 1]]
        by_natural = 0.0
        if element >= 0:
            by_u = by_z[element] / tape[row + _ROOT]
            by_natural = tape[row + _K] * sigma * by_u
            if waiting >= 0 and sigma * work[own + j] != 0:
                rest = by_u + sigma * (work[undone + j] - work[later + j]) - prior_scores[element]
                out[waiting] = score = rest / (sigma * work[own + j])
                for i in range(d):
                    work[later + i] += score * work[own + i]
                waiting = -1
        for start in range(0, 3 * d, d):
            by_mu = work[start + j] + (tape[row + _C] * by_natural if start == undone else 0.0)
            work[start + j] = 0.0
            for e in _edges(spec, at):
                work[start + spec[e]] += by_mu * numbers[spec[e + 1]]
        for i in range(d):
            work[undone + i] += by_natural * tape[row + TAPED + i]
