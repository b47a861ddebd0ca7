// Draws a flame graph with d3-flame-graph, callers above callees. With two sides, colour and a sign show the change.
"use strict";

perfsift.drawers.flame = (figure, flame) => {
  const { element, style } = perfsift;
  const ROW = 22;
  const FAINTEST = 0.08; // of the largest change in view
  const canvas = figure.querySelector(".canvas");
  const search = figure.querySelector("input");
  const wholeAfter = flame.wholeAfter ?? flame.whole;
  const BASIS = flame.before && !flame.wholeAfter && flame.after[0] > 1.001 * flame.whole ? `the first side's ${flame.of}` : `the ${flame.of}`;

  // A frame is as wide as the mean of both sides, so that code which is gone still shows.
  const nodes = flame.parent.map((_, at) => {
    const [name, file] = flame.frames[flame.frame[at]];
    const after = flame.after[at];
    const before = flame.before ? flame.before[at] : after;
    const width = (before + after) / 2;
    const isFocus = flame.frame[at] === flame.focus;
    const rise = after / wholeAfter - before / flame.whole;
    return { name, file, before, after, rise, width, value: width, change: flame.change[at] ?? 0, isFocus, children: [] };
  });
  // A report rests on far more samples than its graph, so its rise is certain.
  const [risen] = nodes.filter((node) => flame.wholeAfter && node.isFocus).sort((one, other) => other.rise - one.rise);
  if (risen) risen.change = risen.after - risen.before;
  nodes.slice(1).forEach((node, at) => {
    const parent = nodes[flame.parent[at + 1]];
    parent.children.push(node);
    parent.value = Math.max(parent.value - node.width, 0);
  });
  nodes.forEach((node) => node.children.sort((one, other) => other.width - one.width));

  const share = (samples, whole = wholeAfter) =>
    samples > 1.001 * whole ? `${perfsift.figure(samples / whole, 3)} times` : perfsift.share(Math.min(samples / whole, 1));
  // A caller of all that grew costs more, and keeps its share.
  const hasPoints = ({ change, rise }) => change * rise > 0 && Math.abs(rise) > 1e-7;
  const points = ({ rise }) => `${rise > 0 ? "+" : "\u2212"}${perfsift.figure(100 * Math.abs(rise), 3)} points`;
  const graph = flamegraph()
    .width(canvas.clientWidth)
    .cellHeight(ROW)
    .inverted(true)
    .selfValue(true)
    .minFrameSize(canvas.clientWidth / 2) // until the first zoom, so that the whole graph is not drawn for nothing
    .transitionDuration(0)
    .resetHeightOnZoom(true)
    .getName((node) => node.data.name)
    .label((node) => `${node.data.name} ${node.data.file}`)
    .setColorMapper(() => "none")
    .onHover(point)
    .onClick(settle);
  const root = d3.select(canvas).datum(nodes[0]).call(graph).datum();
  graph.minFrameSize(2);
  let current = root;
  let chosen = root;
  let matches = [];

  // The samples of some frames, each counted once.
  function together(some) {
    const found = new Set(some);
    const outermost = some.filter((node) => !node.parent?.ancestors().some((one) => found.has(one)));
    const sum = (side) => outermost.reduce((total, node) => total + node.data[side], 0);
    return { before: sum("before"), after: sum("after"), paths: outermost.length };
  }

  function sizesOf({ data, depth }) {
    const whole = `of ${BASIS}${depth ? " on this path" : ""}`;
    if (!flame.before && flame.of !== "CPU") return `${share(data.after)} ${whole}`;
    if (!flame.before) return `${share(data.after)} ${whole}, ${Math.round(data.after).toLocaleString("en")} samples`;
    const levels = ({ before, after }) => `${share(before, flame.whole)} \u2192 ${share(after)}`;
    const change = hasPoints(data) ? points(data) : data.change ? `at a ${data.change > 0 ? "higher" : "lower"} cost` : "no clear change in its cost";
    const all = data.isFocus && together(root.descendants().filter((node) => node.data.isFocus));
    return `${levels(data)} ${whole}, ${change}${all?.paths > 1 ? `; ${levels(all)} on all ${all.paths} paths` : ""}`;
  }

  // It has a line of its own, or the link below would change as the pointer goes there.
  function point(node) {
    figure.querySelector(".pointed").textContent = node === chosen ? "" : `${node.data.name}: ${sizesOf(node)}`;
  }

  function describe(node) {
    const { data, depth } = (chosen = node);
    const parts = [element("span", data.name, "code"), element("span", data.file, "faint")];
    if (figure.dataset.explore && depth) {
      const frame = data.file ? `${data.name} (${data.file})` : data.name;
      const href = `${figure.dataset.explore}&subroutine=${encodeURIComponent(frame)}`;
      parts.push(Object.assign(element("a", "Its series"), { href }));
    }
    figure.querySelector(".reading").replaceChildren(...parts, element("small", sizesOf(node)));
    figure.querySelector(".pointed").replaceChildren();
  }

  // Without a second side, the frames of one file have one tint.
  function tint({ name, file }) {
    const hash = [...(file || name)].reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)) % 9973, 7);
    return `color-mix(in oklab, oklch(68% 0.11 ${190 + (hash % 80)}) ${34 + (hash % 17)}%, ${style("card")})`;
  }

  function paint() {
    const frames = d3.select(canvas).selectAll("g");
    const shown = frames.data();
    const largest = shown.reduce((most, { data }) => (data.fade ? most : Math.max(most, Math.abs(data.change))), 0);
    const strength = ({ data }) => {
      const part = data.fade || !largest ? 0 : Math.abs(data.change) / largest;
      return part < FAINTEST ? 0 : part;
    };
    const found = new Set(matches);
    const [plain, worse, better, highlight] = ["", "-worse", "-better", "-found"].map((name) => style(`frame${name}`));
    frames.attr("data-focus", (node) => (node.data.isFocus ? "" : null));
    frames.filter((node) => node.data.isFocus).raise(); // or its neighbours would cover its outline
    frames.attr("data-found", (node) => (found.has(node) ? "" : null));
    frames.select("rect").style("fill", (node) => {
      if (found.has(node)) return highlight;
      if (!flame.before) return node.data.fade ? plain : tint(node.data);
      return `color-mix(in oklab, ${node.data.change > 0 ? worse : better} ${100 * strength(node) ** 0.6}%, ${plain})`;
    });
    const canvasWidth = canvas.clientWidth; // read once: each reading after a change lays the whole graph out again
    const pixels = (node) => (node.x1 - node.x0) * canvasWidth;
    frames.select("div").attr("data-narrow", (node) => (pixels(node) < 56 ? "" : null));
    frames.select("div").attr("data-change", (node) => {
      const isWide = pixels(node) > 200;
      return strength(node) ? (node.data.change > 0 ? "\u25b2" : "\u25bc") + (isWide && hasPoints(node.data) ? ` ${points(node.data)}` : "") : null;
    });
    canvas.firstElementChild.setAttribute("height", ROW * (1 + shown.reduce((most, node) => Math.max(most, node.depth), 0)));
  }

  function settle(node) {
    current = node;
    paint();
    describe(node);
    const top = node.depth * ROW;
    if (top < canvas.scrollTop || top > canvas.scrollTop + canvas.clientHeight - 4 * ROW) canvas.scrollTop = top - 6 * ROW;
  }

  const zoom = (node) => node && graph.zoomTo(node);
  const byWeight = (one, other) => other.data.change - one.data.change || other.data.width - one.data.width;

  // It shows the subroutine among its siblings, as long as it stays wide enough to read.
  function zoomAround(node) {
    const around = node.ancestors().slice(0, 3).findLast((one) => node.data.width >= 0.25 * one.data.width);
    zoom(around);
    describe(node);
  }

  function find() {
    const term = search.value.trim().toLowerCase();
    const isMatch = ({ data }) => `${data.name} (${data.file})`.toLowerCase().includes(term);
    matches = term ? root.descendants().filter(isMatch).sort(byWeight) : [];
    const total = share(together(matches).after);
    const count = `${matches.length.toLocaleString("en")} ${matches.length === 1 ? "frame" : "frames"}`;
    figure.querySelector("output").textContent = !term ? "" : matches.length ? `${count}, ${total} of ${BASIS}` : "No match";
    paint();
  }

  const sibling = (step) => () => zoom(current.parent?.children[current.parent.children.indexOf(current) + step]);
  const [focus] = root.descendants().filter((node) => node.data.isFocus).sort(byWeight);
  perfsift.onButtons(figure, { reset: () => zoom(root), focus: () => zoomAround(focus) });
  perfsift.onKeys(canvas, {
    ArrowUp: () => zoom(current.parent),
    ArrowDown: () => zoom(current.children?.[0]),
    ArrowLeft: sibling(-1),
    ArrowRight: sibling(1),
    Escape: () => zoom(root),
  });
  perfsift.onKeys(search, {
    Enter() {
      if (!matches.length) return;
      zoomAround(matches[0]);
      matches.push(matches.shift());
    },
  });
  search.addEventListener("input", find);
  figure.addEventListener("find", ({ detail: frame }) => {
    const isIt = ({ data }) => (data.file ? `${data.name} (${data.file})` : data.name) === frame;
    const [node] = root.descendants().filter(isIt).sort(byWeight);
    if (node) zoomAround(node);
    else figure.querySelector("output").textContent = "It is too narrow to show";
  });
  canvas.addEventListener("mouseleave", () => figure.querySelector(".pointed").replaceChildren());
  perfsift.onNewLook(canvas, () => {
    graph.width(canvas.clientWidth);
    const kept = chosen;
    zoom(current);
    describe(kept);
  });
  focus ? zoomAround(focus) : zoom(root);
};
