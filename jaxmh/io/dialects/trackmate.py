"""TrackMate's XML, as a table of spots: its full file, and its export of tracks.

Expat reads the file as a stream. A document type is refused, so no entity can be declared.
"""

import collections
import re
from collections.abc import Collection
from xml.parsers import expat

import numpy as np

from jaxmh._support import checks
from jaxmh.io.table import XML, Table

_DEEPEST = 32  # Of nested elements. TrackMate needs six.
_FIRST = ("POSITION_X", "POSITION_Y", "POSITION_Z", "POSITION_T", "FRAME")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NaN|-?Infinity|", re.ASCII)


class _Reader:
    """Gathers the spots as rows of text, and the links between them."""

    def __init__(self, path: object) -> None:
        self.path, self.parser, self.open = path, expat.ParserCreate("utf-8"), list[str]()
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype
        self.features: list[str] = []  # The names of the cells in each row.
        self.lengths = {"POSITION_X", "POSITION_Y", "POSITION_Z"}
        self.units: tuple[str | None, str | None] = None, None
        self.spots: dict[str, tuple[float, int, str]] = {}  # By ID: the frame, line and cells.
        self.links: dict[str, list[tuple[str, str]]] = collections.defaultdict(list)  # By track.
        self.shown: set[str] | None = None  # The tracks that pass TrackMate's filters.
        self.particles: list[list[str]] = []  # The spots of each track of an export.
        self._track, self._interval = "", np.nan

    def fault(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.parser.CurrentLineNumber}: {problem}")

    def _refuse_doctype(self, *_: object) -> None:
        raise self.fault("declares a document type, which TrackMate does not. It is not read.")

    def _end(self, _: str) -> None:
        self.open.pop()

    def _start(self, name: str, given: dict[str, str]) -> None:
        if not self.open and name not in ("TrackMate", "Tracks"):
            raise self.fault(
                f"holds XML of the kind <{name[:40]}>, and not TrackMate's. Save it as CSV."
            )
        if len(self.open) > _DEEPEST:
            raise self.fault("its elements are nested too deeply for TrackMate's XML.")
        parent = self.open[-1] if self.open else None
        self.open.append(name)
        try:
            self._read(parent, name, given)
        except KeyError as error:
            raise self.fault(f"<{name}> has no {error.args[0]}.") from None

    def _read(self, parent: str | None, name: str, given: dict[str, str]) -> None:
        match parent, name:
            case None, "Tracks":
                self.units = given.get("spaceUnits"), given.get("timeUnits")
                self._interval = (
                    self._number(given, "frameInterval") if "frameInterval" in given else 0
                )
            case "Tracks", "particle":
                self.particles.append([])
            case "particle", "detection" if self.particles:
                cells = {f"POSITION_{a.upper()}": given[a] for a in "xy"} | {"FRAME": given["t"]}
                cells["POSITION_Z"] = given.get("z", "")
                if self._interval > 0:
                    cells["POSITION_T"] = f"{self._number(given, 't') * self._interval:.15g}"
                self.particles[-1].append(str(len(self.spots)))
                self._add_spot(str(len(self.spots)), cells)
            case "TrackMate", "Model":
                self.units = given.get("spatialunits"), given.get("timeunits")
            case "SpotFeatures", "Feature" if given.get("dimension") in ("POSITION", "LENGTH"):
                self.lengths.add(given["feature"])
            case "SpotsInFrame", "Spot":
                self._add_spot(given["ID"], given)
            case "AllTracks", "Track":
                self._track = given["TRACK_ID"]
            case "Track", "Edge":
                self.links[self._track].append((given["SPOT_SOURCE_ID"], given["SPOT_TARGET_ID"]))
            case _, "FilteredTracks":
                self.shown = set()
            case "FilteredTracks", "TrackID" if self.shown is not None:
                self.shown.add(given["TRACK_ID"])

    def _number(self, given: dict[str, str], name: str) -> float:
        if not given[name] or not _NUMBER.fullmatch(given[name]):
            raise self.fault(f"{name} is {given[name][:40]!r}, which is not a number.")
        return float(given[name])

    def _add_spot(self, key: str, given: dict[str, str]) -> None:
        if not self.features:  # A column of its own ID would pass for the number of a track.
            others = [n for n in given if n.isidentifier() and n not in ("ID", "name", *_FIRST)]
            self.features = [name for name in _FIRST if name in given] + others
        if key in self.spots:
            raise self.fault(f"a second spot has the ID {key[:40]!r}.")
        frame, _, _ = (self._number(given, name) for name in ("FRAME", "POSITION_X", "POSITION_Y"))
        cells = (given.get(name, "") for name in self.features)
        row = ",".join(cell if _NUMBER.fullmatch(cell) else "?" for cell in cells)
        self.spots[key] = frame, self.parser.CurrentLineNumber, row


def tables(path: object, text: bytes, known: Collection[str]) -> list[Table]:
    """The spots of the tracks that TrackMate shows, or nothing if the text is no XML."""
    if not XML.match(text):
        return []
    reader = _Reader(path)
    try:
        reader.parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(f"{path}: its XML is damaged or cut short ({error}).") from None
    tracks = reader.particles or _unbranched(reader)
    spots = [(i, *reader.spots[key][1:]) for i, track in enumerate(tracks) for key in track]
    if not spots:
        remedy = "loosen the filters on tracks" if reader.links else "link the spots"
        raise ValueError(f"{path}: holds no tracks to use. In TrackMate, {remedy} before saving.")
    length, time = (re.sub(r"[^\w/^*. -]", "?", unit or "") for unit in reader.units)
    units = dict.fromkeys(reader.lengths, length) | {"POSITION_T": time}
    names = [f"{name} ({units[name]})" if units.get(name) else name for name in reader.features]
    rows = [",".join(["TRACK_ID", *names]), *(f"{track},{cells}" for track, _, cells in spots), ""]
    table = Table(path, "\n".join(rows).encode(), known)
    table.lines = np.array([line for _, line, _ in spots])
    return [table]


def _unbranched(reader: _Reader) -> list[list[str]]:
    """The spots of each stretch of track between two splits or merges."""
    shown = [
        own for name, own in reader.links.items() if reader.shown is None or name in reader.shown
    ]
    links = {link for own in shown for link in own}
    if missing := {key for link in links for key in link} - reader.spots.keys():
        raise ValueError(
            f"{reader.path}: a link leads to the spot {min(missing)[:40]!r}, which it lacks."
        )
    # A link that was drawn by hand may point backwards in time.
    in_order = {tuple(sorted(link, key=reader.spots.__getitem__)) for link in links}
    leaving, arriving = (collections.Counter(link[end] for link in in_order) for end in (0, 1))
    following = {a: b for a, b in in_order if leaving[a] == arriving[b] == 1}
    if n_cut := len(in_order) - len(following):
        checks.warn(
            f"{reader.path}: {n_cut} links split or merge tracks, and were left out. Each branch "
            "is read as a track.",
            UserWarning,
        )
    firsts = sorted(following.keys() - following.values(), key=reader.spots.__getitem__)
    tracks = [[key] for key in firsts]
    for track in tracks:
        while track[-1] in following:
            track.append(following[track[-1]])
    return tracks
