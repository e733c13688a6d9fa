"""The inner loops of the factorisation ``K = U' D^-1 U``, with 2 x 2 blocks in D.

The unknowns are cut into *fronts*, each a run of an even number of them, from ``first[f]`` on.
Front f has the columns ``index[start[f]:start[f + 1]]`` in rising order, its own unknowns first.
Its rows of the upper triangle are a dense block in `values`, from ``offset[f]`` on.
"""

from voltfed.arrays import Floats, Ints


def analyse(
    fronts: int, first: Ints, front_of: Ints, entries: int, rows: Ints, columns: Ints, room: int,
    start: Ints, index: Ints, head: Ints, link: Ints, seen: Ints,
) -> int:  # fmt: skip
    """Fill `start` and `index` from the upper entries' places; 1 if `index` has too little `room`.

    A front's columns are those of its entries, and those left over by the fronts just below it.
    `head` and `link` chain both to their front; they and `seen` start at -1.
    """
    for e in range(entries):
        f = front_of[rows[e]]
        link[e], head[f] = head[f], e
    end = 0
    for f in range(fronts):
        start[f] = end
        if end + first[fronts] - first[f] > room:
            return 1
        for column in range(first[f], first[f + 1]):
            index[end], seen[column] = column, f
            end += 1
        tail, e = end, head[f]
        while e >= 0:
            low, high = e, e + 1
            if e >= entries:
                child = e - entries
                low, high = start[child] + first[child + 1] - first[child], start[child + 1]
            for k in range(low, high):
                column = columns[k] if e < entries else index[k]
                if seen[column] != f:
                    seen[column], place = f, end
                    while place > tail and index[place - 1] > column:
                        index[place] = index[place - 1]
                        place -= 1
                    index[place] = column
                    end += 1
            e = link[e]
        start[f + 1] = end
        if end > tail:
            parent = front_of[index[tail]]
            link[entries + f], head[parent] = head[parent], entries + f
    return 0


def locate(
    first: Ints, front_of: Ints, start: Ints, index: Ints, offset: Ints, entries: int, rows: Ints,
    columns: Ints, places: Ints,
) -> int:  # fmt: skip
    """Where each upper entry lies in `values`."""
    for e in range(entries):
        f = front_of[rows[e]]
        low, high = start[f], start[f + 1] - 1
        while low < high:
            middle = (low + high) >> 1
            if index[middle] < columns[e]:
                low = middle + 1
            else:
                high = middle
        places[e] = offset[f] + (rows[e] - first[f]) * (start[f + 1] - start[f]) + low - start[f]
    return 0


def multiply(
    entries: int, rows: Ints, columns: Ints, values: Floats, x: Floats, out: Floats
) -> int:
    """Add ``(M + M') x``, for the entries of M."""
    for e in range(entries):
        out[rows[e]] += values[e] * x[columns[e]]
        out[columns[e]] += values[e] * x[rows[e]]
    return 0


def eliminate(
    fronts: int, first: Ints, front_of: Ints, start: Ints, index: Ints, offset: Ints,
    values: Floats, inverse: Floats, work: Floats, spot: Ints,
) -> int:  # fmt: skip
    """Factorise the first `fronts` in place. The later ones are left with the Schur complement.

    `inverse` gets each pivot's inverse [[a, b], [b, c]] as a, b, c and an unused slot.
    Rows go in pairs.
    """
    for f in range(fronts):
        own, width, base = first[f + 1] - first[f], start[f + 1] - start[f], offset[f]
        target = -1
        for i in range(0, width, 2):
            # What the pivots above take from rows i and i + 1, gathered in `work`.
            count, second = width - i, 1 if i + 1 < width else 0
            for j in range(2 * count):
                work[j] = 0.0
            for k in range(0, min(i, own), 2):
                upper, at = base + k * width + i, 2 * (first[f] + k)
                lower = upper + width
                a, b, c = inverse[at], inverse[at + 1], inverse[at + 2]
                p, q = values[upper], values[lower]
                r, s = values[upper + second], values[lower + second]
                p, q, r, s = a * p + b * q, b * p + c * q, a * r + b * s, b * r + c * s
                for j in range(count):
                    x, y = values[upper + j], values[lower + j]
                    work[2 * j] += p * x + q * y
                    work[2 * j + 1] += r * x + s * y
            if i < own:
                upper, at = base + i * width + i, 2 * (first[f] + i)
                for j in range(count):
                    values[upper + j] -= work[2 * j]
                    values[upper + width + j] -= work[2 * j + 1]
                a, b, c = values[upper], values[upper + 1], values[upper + width + 1]
                scale = 1.0 / (a * c - b * b)
                inverse[at], inverse[at + 1], inverse[at + 2] = c * scale, -b * scale, a * scale
                continue
            for half in range(1 + second):
                row = index[start[f] + i + half]
                g = front_of[row]
                if g != target:
                    target, place = g, start[g]
                    for j in range(i + half, width):
                        while index[place] != index[start[f] + j]:
                            place += 1
                        spot[j] = place - start[g]
                there = offset[g] + (row - first[g]) * (start[g + 1] - start[g])
                for j in range(half, count):
                    values[there + spot[i + j]] -= work[2 * j + half]
    return 0


def invert(
    fronts: int, first: Ints, front_of: Ints, start: Ints, index: Ints, offset: Ints,
    values: Floats, inverse: Floats, found: Floats, work: Floats,
) -> int:  # fmt: skip
    """Takahashi's recursion: the entries of ``K^-1`` that lie in the factor's pattern.

    `found` is laid out as `values`, and comes with the entries of the fronts after the first
    `fronts`. `work` has room for the widest front's columns squared.
    """
    for f in range(fronts - 1, -1, -1):
        own, width, base = first[f + 1] - first[f], start[f + 1] - start[f], offset[f]
        for i in range(own, width):
            row = index[start[f] + i]
            g = front_of[row]
            place = start[g]
            there = offset[g] + (row - first[g]) * (start[g + 1] - start[g]) - start[g]
            for j in range(i, width):
                while index[place] != index[start[f] + j]:
                    place += 1
                work[i * width + j] = work[j * width + i] = found[there + place]
        for k in range(own - 2, -1, -2):
            upper, at = base + k * width, 2 * (first[f] + k)
            a, b, c = inverse[at], inverse[at + 1], inverse[at + 2]
            for j in range(width - 1, k - 1, -1):
                p, q = 1.0 if j == k else 0.0, 1.0 if j == k + 1 else 0.0
                for m in range(k + 2, width):
                    p -= values[upper + m] * work[j * width + m]
                    q -= values[upper + width + m] * work[j * width + m]
                p, q = a * p + b * q, b * p + c * q
                found[upper + j], found[upper + width + j] = p, q
                work[k * width + j], work[(k + 1) * width + j] = p, q
                work[j * width + k], work[j * width + k + 1] = p, q
    return 0


def forward(
    fronts: int, first: Ints, start: Ints, index: Ints, offset: Ints, values: Floats,
    inverse: Floats, x: Floats,
) -> int:  # fmt: skip
    """Carry a right-hand side `x` past the first `fronts`, in place."""
    for f in range(fronts):
        width = start[f + 1] - start[f]
        for k in range(0, first[f + 1] - first[f], 2):
            i, upper = first[f] + k, offset[f] + k * width
            p = inverse[2 * i] * x[i] + inverse[2 * i + 1] * x[i + 1]
            q = inverse[2 * i + 1] * x[i] + inverse[2 * i + 2] * x[i + 1]
            for j in range(k + 2, width):
                x[index[start[f] + j]] -= p * values[upper + j] + q * values[upper + width + j]
    return 0


def backward(
    fronts: int, first: Ints, start: Ints, index: Ints, offset: Ints, values: Floats,
    inverse: Floats, x: Floats,
) -> int:  # fmt: skip
    """Finish what `forward` began, once the later unknowns in `x` are solved."""
    for f in range(fronts - 1, -1, -1):
        width = start[f + 1] - start[f]
        for k in range(first[f + 1] - first[f] - 2, -1, -2):
            i, upper = first[f] + k, offset[f] + k * width
            p, q = x[i], x[i + 1]
            for j in range(width - 1, k + 1, -1):
                known = x[index[start[f] + j]]
                p -= values[upper + j] * known
                q -= values[upper + width + j] * known
            x[i] = inverse[2 * i] * p + inverse[2 * i + 1] * q
            x[i + 1] = inverse[2 * i + 1] * p + inverse[2 * i + 2] * q
    return 0
