"""What a command has written, boiled down to a few lines that a reviewer can read in a diff."""

import csv
import gzip
import html
import json
import re
import zlib
from collections import defaultdict
from decimal import Decimal

import correctionlib
import numpy as np
import uproot
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)(?!\w)")
# These only repeat the options, or hold the time or a checksum.
_PASSING = {"config", "checksum", "created", "identity", "origins"}
_LONGEST_LINE = 300
_INPUTS = {
    "JetPt": (20, 600),
    "JetEta": (-5, 5),
    "JetPhi": (-3, 3),
    "JetA": (0.4, 0.6),
    "JetMass": (5, 100),
    "Rho": (0, 50),
    "tracks": (0, 30),
}


def of_numbers(values):
    """Their count, mean, spread and trend along the list, to about 1e-4 of the spread."""
    values = np.ravel(np.ma.filled(np.ma.asarray(values, float), np.nan))
    known = values[np.isfinite(values)]
    count = f"{len(known)} of {len(values)}" if len(known) < len(values) else str(len(known))
    if not len(known):
        return f"({count})"
    trend = np.mean((known - known.mean()) * np.linspace(-1, 1, len(known)))
    precision = max(1e-4 * known.std(), 1e-5 * abs(known.mean()), 1e-8)
    last_digit = Decimal(10) ** int(np.ceil(np.log10(precision)))
    figures = (known.mean(), known.std(), trend)[: 3 if len(known) > 1 else 1]
    rounded = (Decimal(figure).quantize(last_digit.normalize()) + 0 for figure in figures)
    return f"({count}) " + " ".join(
        f"{figure:{'f' if last_digit < 1 else 'e'}}" for figure in rounded
    )


def of_words(texts):
    joined = " | ".join(dict.fromkeys(texts))
    if len(joined) <= _LONGEST_LINE:
        return joined
    # The numbers may differ in their last digit, so they stay out of the checksum.
    words = zlib.crc32(_NUMBER.sub("", joined).encode())
    numbers = of_numbers([float(number) for number in _NUMBER.findall(joined)])
    return f"{' '.join(joined.split()[:8]):.60}... words x{words:08x}, numbers {numbers}"


def of_columns(columns):
    for name, values in columns.items():
        numbers = [value for value in values if not isinstance(value, str)]
        texts = [value for value in values if isinstance(value, str)]
        parts = [of_numbers(numbers)] if numbers else []
        parts += [of_words(texts)] if texts else []
        yield f"{name}: {'; '.join(parts)}"


def of_json(contents):
    """Values are gathered by the last two keys that lead to them."""
    columns = defaultdict(list)

    def gather(value, keys):
        if isinstance(value, dict):
            for key in sorted(value.keys() - _PASSING):
                gather(value[key], (*keys[-1:], key))
        elif isinstance(value, list):
            for each in value:
                gather(each, keys)
        else:
            is_number = isinstance(value, int | float) and not isinstance(value, bool)
            columns[".".join(keys)].append(value if is_number else str(value))

    gather(contents, ())
    return of_columns(dict(sorted(columns.items())))


def of_corrections(text):
    """By their values, since rounding decides where a box is halved and which terms it keeps."""
    yield f"about {len(text):.1e} bytes"
    described = json.loads(text)
    loaded = correctionlib.CorrectionSet.from_string(text)
    rng = np.random.default_rng(0)
    for kind, corrections in (("corrections", loaded), ("compound_corrections", loaded.compound)):
        for each in described.get(kind) or ():
            inputs = [item["name"] for item in each["inputs"]]
            jets = ["nom" if n == "systematic" else rng.uniform(*_INPUTS[n], 2000) for n in inputs]
            values = corrections[each["name"]].evaluate(*jets)
            yield f"{each['name']}({', '.join(inputs)}): {of_numbers(values)}"
            yield of_words([each["description"]])


def of_csv(text):
    def read(cell):
        return float(cell or "nan") if _NUMBER.fullmatch(cell or "0") else cell

    names, *rows = csv.reader(line for line in text.splitlines() if not line.startswith("#"))
    columns = {name: [read(row[k]) for row in rows] for k, name in enumerate(names)}
    # The median of an even number of jets lies in a gap, and here rounding picks an end of it.
    columns.pop("closure_exact", None)
    return of_columns(columns)


def of_page(text):
    data = re.findall(r"<script[^>]*application/json[^>]*>(.*?)</script>", text, re.DOTALL)
    text = re.sub(r"<(script|style|pre|footer).*?</\1>", "", text, flags=re.DOTALL)
    for part in re.split(r"<(?:h\d|p|li|table)\b[^>]*>", text):
        if words := html.unescape(re.sub(r"<[^>]*>", " ", part)).split():
            yield of_words([" ".join(words)])
    for each in data:
        yield from of_json(json.loads(each))


def of_root(path):
    with uproot.open(path) as file:
        for name, item in file.items(cycle=False):
            if isinstance(item, uproot.TTree):
                for branch, values in item.arrays(library="np").items():
                    yield f"{name}.{branch}: {of_numbers(np.hstack(values))}"
            elif hasattr(item, "to_numpy"):
                yield f"{name}: {'; '.join(map(of_numbers, item.to_numpy()))}"


def of_file(path):
    if path.suffix == ".root":
        return of_root(path)
    data = path.read_bytes()
    text = (gzip.decompress(data) if path.suffix == ".gz" else data).decode()
    if ".json" in path.suffixes:
        return of_corrections(text) if "schema_version" in text else of_json(json.loads(text))
    if path.suffix == ".csv":
        return of_csv(text)
    if path.suffix == ".html":
        return of_page(text)
    return text.splitlines() if path.suffix == ".drawn" else [of_words([" ".join(text.split())])]


def _look(axes):
    """Every size and opacity that jetcal sets, which would show in a picture."""
    yield from axes.figure.get_size_inches()
    yield from axes.get_position(original=True).bounds
    for line in axes.lines:
        yield from (line.get_linewidth(), line.get_markersize(), line.get_alpha() or 1)
    for shape in (*axes.collections, *axes.patches):
        yield from (*np.ravel(shape.get_linewidth())[:1], shape.get_alpha() or 1)
    for text in axes.texts:
        yield from (text.get_fontsize(), *text.get_position())
    if legend := axes.get_legend():
        yield from (text.get_fontsize() for text in (legend.get_title(), *legend.get_texts()))
        yield from (legend._ncols, legend.columnspacing, legend.handletextpad)


def of_figure(figure):
    """The data, the look, the limits and the words of each panel."""
    for axes in figure.axes:
        points = [np.empty((0, 2))]
        for artist in axes.get_children():
            if isinstance(artist, Line2D):
                points.append(artist.get_xydata())
            elif isinstance(artist, Patch) and artist in axes.patches:
                points.append(artist.get_patch_transform().transform(artist.get_path().vertices))
            elif isinstance(artist, Collection) and len(artist.get_offsets()) > 1:
                points.append(artist.get_offsets())
            elif isinstance(artist, Collection):
                points += [path.vertices for path in artist.get_paths()]
        x, y = np.vstack(points).T
        colours = [each.get_array() for each in axes.collections if each.get_array() is not None]
        yield "; ".join(map(of_numbers, [x, y, *colours]))
        yield f"look {of_numbers(list(_look(axes)))}"
        limits = " ".join(f"{end:#.4g}" for end in (*axes.get_xlim(), *axes.get_ylim()))
        texts = [axes.get_title(side) for side in ("left", "center", "right")]
        texts += [axes.get_xlabel(), axes.get_ylabel(), *(text.get_text() for text in axes.texts)]
        if legend := axes.get_legend():
            texts += [text.get_text() for text in (legend.get_title(), *legend.get_texts())]
        words = of_words(" ".join(text.split()) for text in texts if text)
        yield f"{axes.get_xscale()} {axes.get_yscale()} {limits}; {words}"


def is_same_line(ours, theirs, slack):
    """Any number but a count may differ by `slack` in its last digit."""

    def is_same_number(one, other):
        if one.lstrip("-").isdigit() and other.lstrip("-").isdigit():
            return int(one) == int(other)
        one, other = Decimal(one), Decimal(other)
        last_digit = Decimal(10) ** max(one.as_tuple().exponent, other.as_tuple().exponent)
        return abs(one - other) <= slack * last_digit

    ours, theirs = _NUMBER.split(ours), _NUMBER.split(theirs)
    return ours[::2] == theirs[::2] and all(map(is_same_number, ours[1::2], theirs[1::2]))
