"""Block diagrams as SVG. What is too large for one diagram becomes a box, with a diagram of its own."""

import itertools
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

from jaxrel.errors import counted
from jaxrel.model.system import Block, System
from jaxrel.report.inputs import written_members
from jaxrel.terminal import printable

MOST_DIAGRAMS = 8
_MOST_BOXES = 48
_MOST_IN_SERIES = 30
_MOST_STACKED = 8
_MOST_LINKS = 14
_PAGE_WIDTH = 940
_GAP = 12
_BOX_HEIGHT = 24
_PAD = 7
_LETTER_WIDTH = 6.7


class Diagram(NamedTuple):
    title: str
    svg: str


class Shade(NamedTuple):
    least: float
    label: str
    colour: str


# Ever darker, so that they keep their order when printed in grey.
SHADES = (
    Shade(0.0, "under 1 %", "#ffffff"),
    Shade(0.01, "1 to 10 %", "#fee8c8"),
    Shade(0.1, "10 to 30 %", "#fdbb84"),
    Shade(0.3, "30 % or more", "#f4794e"),
)


class _Shape(NamedTuple):
    """A drawing with a wire that enters on the left at height `entry`, and leaves on the right at `exit`."""

    width: float
    height: float
    entry: float
    exit: float
    svg: str

    def at(self, x: float, y: float) -> str:
        return f'<g transform="translate({x:g} {y:g})">{self.svg}</g>'


def _wire(*points: tuple[float, float]) -> str:
    return f'<polyline points="{" ".join(f"{x:g},{y:g}" for x, y in points)}"/>'


def _box(name: str, kind: str = "part", share: float | None = None) -> _Shape:
    name = printable(name)
    label = name if len(name) <= 30 else f"{name[:12]}…{name[-17:]}"
    width = round(_text_width(label)) + 14
    fill = "" if share is None else f' style="fill: {[s.colour for s in SHADES if share >= s.least][-1]}"'
    svg = (
        f'<rect class="{kind}"{fill} width="{width}" height="{_BOX_HEIGHT}" rx="3"><title>{escape(name)}</title></rect>'
    )
    svg += f'<text x="{width / 2:g}" y="16" text-anchor="middle">{escape(label)}</text>'
    return _Shape(width, _BOX_HEIGHT, _BOX_HEIGHT / 2, _BOX_HEIGHT / 2, svg)


def _text_width(text: str) -> float:
    """Returns the width of the text in the page's monospace font, where East Asian letters are twice as wide."""
    return _LETTER_WIDTH * sum(1 + (letter >= "\u1100" and letter != "…") for letter in text)


def _row(shapes: Sequence[_Shape]) -> _Shape:
    """Returns the shapes side by side, with each one's exit wired to the next one's entry."""
    tops = []
    level = 0.0
    for shape in shapes:
        tops.append(level - shape.entry)
        level = tops[-1] + shape.exit
    lift = -min(tops)
    x = 0.0
    svg = ""
    for shape, top in zip(shapes, tops, strict=True):
        if x:
            svg += _wire((x - _GAP, top + lift + shape.entry), (x, top + lift + shape.entry))
        svg += shape.at(x, top + lift)
        x += shape.width + _GAP
    height = max(top + lift + shape.height for shape, top in zip(shapes, tops, strict=True))
    return _Shape(x - _GAP, height, lift, level + lift, svg)


def _series(shapes: Sequence[_Shape], room: float) -> _Shape:
    """Returns the shapes in series. A row that is wider than `room` wraps like text."""
    lines: list[list[_Shape]] = [[]]
    for shape in shapes:
        if lines[-1] and sum(other.width + _GAP for other in lines[-1]) + shape.width > room:
            lines.append([])
        lines[-1].append(shape)
    rows = [_row(line) for line in lines]
    if len(rows) == 1:
        return rows[0]
    width = max(row.width for row in rows) + 2 * _GAP
    y = 0.0
    svg = _wire((0, rows[0].entry), (_GAP, rows[0].entry))
    for row, following in zip(rows, [*rows[1:], None], strict=True):
        end = _GAP + row.width
        out = y + row.exit
        under = y + row.height + _GAP
        svg += row.at(_GAP, y)
        if following is None:
            svg += _wire((end, out), (width, out))
            break
        y = under + _GAP
        turn = end + _GAP / 2
        back = _GAP / 3
        into = y + following.entry
        svg += _wire((end, out), (turn, out), (turn, under), (back, under), (back, into), (_GAP, into))
    return _Shape(width, y + rows[-1].height, rows[0].entry, y + rows[-1].exit, svg)


def _stack(shapes: Sequence[_Shape]) -> _Shape:
    """Returns the shapes in parallel, one above another."""
    width = max(shape.width for shape in shapes) + 2 * _GAP
    y = 0.0
    svg = ""
    entries = []
    exits = []
    for shape in shapes:
        entries.append(y + shape.entry)
        exits.append(y + shape.exit)
        svg += _wire((0, entries[-1]), (_GAP, entries[-1])) + shape.at(_GAP, y)
        svg += _wire((_GAP + shape.width, exits[-1]), (width, exits[-1]))
        y += shape.height + _PAD
    svg += _wire((0, entries[0]), (0, entries[-1])) + _wire((width, exits[0]), (width, exits[-1]))
    return _Shape(width, y - _PAD, (entries[0] + entries[-1]) / 2, (exits[0] + exits[-1]) / 2, svg)


def _network(links: Sequence[tuple[int, int]], shapes: Sequence[_Shape]) -> _Shape:
    """Returns the network as a single-line diagram.

    Each node is a bus bar, and a link joins the two bars where it has dots.
    """
    order = [0]
    for node in order:
        order += dict.fromkeys(b for pair in links for a, b in (pair, pair[::-1]) if a == node and b not in (1, *order))
    order += [node for node in dict.fromkeys(n for pair in links for n in pair) if node not in (1, *order)] + [1]
    spans = [sorted(map(order.index, pair)) for pair in links]
    xs = [0.0]
    for column in range(len(order) - 1):
        widths = [shape.width for shape, span in zip(shapes, spans, strict=True) if span[0] == column]
        xs.append(xs[-1] + max(widths, default=0) + 2 * _GAP)
    y, svg = 0.0, ""
    taps: list[list[float]] = [[] for _ in order]
    for (left, right), shape in sorted(zip(spans, shapes, strict=True), key=lambda link: link[0]):
        start = xs[left] + _GAP
        svg += _wire((xs[left], y + shape.entry), (start, y + shape.entry)) + shape.at(start, y)
        svg += _wire((start + shape.width, y + shape.exit), (xs[right], y + shape.exit))
        taps[left].append(y + shape.entry)
        taps[right].append(y + shape.exit)
        y += shape.height + _PAD
    for x, heights in zip(xs, taps, strict=True):
        svg += f'<path class="bus" d="M{x:g} {min(heights):g}V{max(heights):g}"/>'
        svg += "".join(f'<circle cx="{x:g}" cy="{height:g}" r="3.5"/>' for height in heights)
    return _Shape(xs[-1], y - _PAD, min(taps[0]), max(taps[-1]), svg)


def _framed(shape: _Shape, caption: str) -> _Shape:
    caption = printable(caption)
    top = 20
    width = max(shape.width, round(_text_width(caption))) + 2 * _PAD
    height = shape.height + top + _PAD
    entry, exit = top + shape.entry, top + shape.exit
    svg = f'<rect class="frame" width="{width:g}" height="{height:g}" rx="5"/>'
    svg += f'<text class="caption" x="{_PAD}" y="13">{escape(caption)}</text>'
    svg += _wire((0, entry), (_PAD, entry)) + _wire((_PAD + shape.width, exit), (width, exit)) + shape.at(_PAD, top)
    return _Shape(width, height, entry, exit, svg)


class _Drawer:
    def __init__(self, system: System, importance: Mapping[str, float] | None) -> None:
        self.system = system
        self.blocks = [block._replace(members=written_members(block)) for block in system.blocks]
        self.uses = Counter(member for block in self.blocks for member in block.members)
        self.waiting = deque([system.top])
        self.numbers = {system.top: 1}
        self.boxes: list[int] = []  # How many boxes each block takes when it is drawn whole.
        for block in self.blocks:
            self.boxes.append(sum(self.boxes[run[0]] for run in self.runs(block)) or 1)
        self.greatest: list[float] = []  # The greatest importance of a part in each block.
        for block in self.blocks if importance is not None else ():
            own = (importance or {}).get(system.parts[block.part].name, 0.0) if block.kind == "part" else 0.0
            # 0 comes first, so that it takes the place of an importance that is negative or undefined.
            self.greatest.append(max(0.0, own, *(self.greatest[member] for member in block.members)))

    def box(self, name: str, kind: str, blocks: Sequence[int]) -> _Shape:
        return _box(name, kind, max(self.greatest[block] for block in blocks) if self.greatest else None)

    def runs(self, block: Block) -> list[list[int]]:
        """Returns the members to draw.

        Four or more copies of one component make a run, of which only the first is drawn.
        """
        if block.links:
            return [[member] for member in block.members[:_MOST_LINKS]]
        runs: list[list[int]] = []
        for _, alike in itertools.groupby(block.members, self._stem):
            copies = list(alike)
            runs += [copies] if len(copies) > 3 else [[copy] for copy in copies]
        most = _MOST_IN_SERIES if block.kind == "series" else _MOST_STACKED
        return runs if len(runs) <= most else runs[: most - 1]

    def _stem(self, place: int) -> str | int:
        stem, _, number = self.blocks[place].name.rpartition("/")
        return stem if stem and number.isdecimal() and self.uses[place] == 1 else place

    def rule(self, block: Block) -> list[str]:
        """Returns the phrases that say how the block combines its members."""
        size = len(block.members)
        kinds = {"k_of_n": f"{block.k} of {size:,}", "standby": f"standby, {block.k} running", "sum": "outputs add"}
        kinds |= {"not": "not", "flow": "one-way flows add" if block.directed else "flows add"}
        rules = [kinds.get(block.kind, ""), "suspends when down" * block.suspend]
        rules += ["fails only in this order, from the top" * bool(block.latches), "shares the load" * block.shares_load]
        if block.output is not None:
            curve = dict(self.system.curves).get(block.output)
            rules.append(f"output follows {f'the {curve.of.name}' if curve else 'a series'}")
        if block.requires is not None:
            rules.append(f"requires {self.blocks[block.requires].name}")
        return [rule for rule in rules if rule]

    def reference(self, place: int, name: str) -> _Shape:
        """Returns one box that stands for the block, and gives the block a diagram of its own if one is left."""
        if place not in self.numbers and len(self.numbers) < MOST_DIAGRAMS:
            self.numbers[place] = len(self.numbers) + 1
            self.waiting.append(place)
        name = name or self.blocks[place].kind
        if place in self.numbers:
            return self.box(f"{name} (diagram {self.numbers[place]})", "closed", [place])
        return self.box(f"{name} ({counted(len(self.blocks[place].members), 'member')})", "closed", [place])

    def draw(self, place: int, budget: float, room: float, within: str, is_top: bool = False) -> _Shape:
        """Returns the drawing of the block at `place`, with about `budget` boxes and at most `room` in width.

        Names are shown without `within`, the name of the block around it.
        """
        block = self.blocks[place]
        name = block.name.removeprefix(f"{within}/")
        if block.kind == "part":
            return self.box(name, "shared" if self.uses[place] > 1 else "part", [place])
        runs = self.runs(block)
        members = [run[0] for run in runs]
        if len(block.members) == 1 and self.blocks[members[0]].name == block.name and not self.rule(block):
            return self.draw(members[0], budget, room, within, is_top)  # It only gives an assembly its rating.
        if not is_top and len(members) > budget:
            return self.reference(place, name)
        if block.links and len(members) < len(block.members):
            return self.box(f"network of {len(block.members):,} links", "closed", [place])
        caption = "; ".join(filter(None, ["" if is_top else name, *self.rule(block)]))
        if self.uses[place] > 1 and not is_top:
            caption += " (shared)"
        room -= 2 * _PAD * bool(caption) + 2 * _GAP
        # Small members are drawn whole, and leave what they do not need to the larger ones.
        shares = {}
        left = budget
        for rank, member in enumerate(sorted(members, key=self.boxes.__getitem__)):
            shares[member] = min(self.boxes[member], left / (len(members) - rank))
            left -= shares[member]
        shapes = []
        for first, *copies in runs:
            shapes.append(self.draw(first, shares[first], room, block.name or within))
            shapes += [self.box(f"{len(copies):,} more alike", "closed", copies)] if copies else []
        if hidden := block.members[sum(map(len, runs)) :]:
            shapes.append(self.box(f"{len(hidden):,} more", "closed", hidden))
        if block.links:
            shape = _network(block.links, shapes)
        else:
            shape = _series(shapes, room) if block.kind in ("series", "not") else _stack(shapes)
        return _framed(shape, caption.strip()) if caption else shape


def diagrams(system: System, importance: Mapping[str, float] | None = None) -> list[Diagram]:
    """Returns the system's diagram, and those of the blocks too large for it.

    `importance` shades the parts, by name.
    """
    drawer = _Drawer(system, importance)
    drawn = []
    while drawer.waiting:
        place = drawer.waiting.popleft()
        shape = drawer.draw(place, _MOST_BOXES, _PAGE_WIDTH, "", is_top=True)
        title = f"Diagram {drawer.numbers[place]}: {system.blocks[place].name or system.blocks[place].kind}"
        width = shape.width + 40
        height = shape.height + 4
        end = shape.width + 20
        ends = _wire((4, 2 + shape.entry), (20, 2 + shape.entry))
        ends += _wire((end, 2 + shape.exit), (end + 16, 2 + shape.exit))
        ends += f'<circle cx="4" cy="{2 + shape.entry:g}" r="3"/>'
        ends += f'<circle cx="{end + 16:g}" cy="{2 + shape.exit:g}" r="3"/>'
        head = f'<svg class="blocks" role="img" aria-label="{escape(printable(title))}" width="{width:g}"'
        drawn.append(Diagram(title, f'{head} viewBox="0 0 {width:g} {height:g}">{ends}{shape.at(20, 2)}</svg>'))
    return drawn
