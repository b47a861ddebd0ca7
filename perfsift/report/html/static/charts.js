// Draws a series with uPlot: its band, its markers, a reading under the pointer, and zoom by mouse or keyboard.
"use strict";

perfsift.drawers.chart = (figure, chart) => {
  const { element, style } = perfsift;
  const canvas = figure.querySelector(".canvas");
  const isTime = !chart.names.length;
  const first = chart.x[0];
  const last = chart.x.at(-1);
  const reach = isTime ? 1800 : 1;
  const font = (scale = 1, weight = 400) => `${weight} ${11 * scale}px ${style("sans")}`;
  const amount = (value, digits = 4) =>
    chart.isShare ? perfsift.share(value, digits) : `${perfsift.figure(value, digits)} ${chart.unit}`.trim();
  const tip = Object.assign(element("div", "", "tip"), { hidden: true, ariaLive: "polite" });
  const edges = chart.band ? [chart.band.high, chart.band.low] : [];

  const hasLevel = chart.lines.some((line) => line.style === "level");
  const isDense = hasLevel && chart.x.length > 300; // then the values recede, or their noise would hide the level

  const LOOKS = {
    main: { stroke: () => style("line"), width: isDense ? 1 : 1.4, alpha: isDense ? 0.6 : 1 },
    second: { stroke: () => style("second"), width: 1.4, dash: [2, 3] },
    level: { stroke: () => style("text"), width: isDense ? 1.5 : 1, dash: [5, 4] },
    points: { stroke: () => style("text"), paths: () => null, points: { show: true, size: 5, fill: () => style("text") } },
  };

  // Changes are pinned below the plot, where they hide no value.
  const PINS = { deploy: { colour: "pin", half: 3 }, config: { colour: "faint", half: 3.5 }, cause: { colour: "worse", half: 5.5 } };
  const hasPins = chart.markers.some((marker) => marker.kind in PINS);

  // A value between two gaps has no line to it.
  function lonely(plot, series) {
    const values = plot.data[series];
    return values.flatMap((value, at) => (value !== null && values[at - 1] == null && values[at + 1] == null ? [at] : []));
  }

  // A spike may run off the chart, or it would flatten the step that the chart is there to show.
  function yRange(plot, low, high) {
    if (low === null) return [0, 1];
    if (hasLevel && plot.series[1].min !== null) {
      const usual = [plot.series[2].min, plot.series[1].max];
      const room = 1.5 * (usual[1] - usual[0]);
      if (room > 0) [low, high] = [Math.max(low, usual[0] - room), Math.min(high, usual[1] + room)];
    }
    if (figure.matches(".small") || !chart.band) low = Math.min(low, 0);
    const margin = (high - low || Math.abs(high) || 1) * 0.14;
    return [low >= 0 ? Math.max(low - margin, 0) : low - margin, high + margin];
  }

  function timeLabels(plot, ticks, axis, space, step) {
    let previous;
    return ticks.map((tick) => {
      const day = new Date(1000 * tick).toLocaleDateString("en-GB", { timeZone: "UTC", day: "numeric", month: "short" });
      const clock = perfsift.iso(tick).slice(11, step < 60 ? 19 : 16);
      const label = step >= 86400 ? day : day === previous ? clock : `${clock}\n${day}`;
      previous = day;
      return label;
    });
  }

  function drawMarkers(plot) {
    const { ctx, bbox } = plot;
    const unit = devicePixelRatio;
    const floor = bbox.top + bbox.height;
    const taken = [];
    ctx.save();
    ctx.font = font(unit, 600);
    ctx.textBaseline = "top";
    ctx.textAlign = "left";
    ctx.setLineDash([]);
    for (const marker of chart.markers) {
      const x = Math.round(plot.valToPos(marker.x, "x", true));
      if (x < bbox.left || x > bbox.left + bbox.width) continue;
      ctx.beginPath();
      if (marker.kind in PINS) {
        const [colour, half] = [PINS[marker.kind].colour, PINS[marker.kind].half * unit];
        const foot = floor + unit + 2 * half;
        const waist = marker.kind === "config" ? foot - half : foot;
        [[x, foot - 2 * half], [x + half, waist], [x, foot], [x - half, waist]].forEach((to) => ctx.lineTo(...to));
        ctx.fillStyle = style(colour);
        ctx.fill();
        continue;
      }
      ctx.fillStyle = style(marker.kind === "changed" ? "soft" : marker.kind);
      ctx.fillRect(x - unit, bbox.top - 16 * unit, 1.5 * unit, bbox.height + 16 * unit);
      const width = ctx.measureText(marker.label).width;
      const left = x + 6 * unit + width > bbox.left + bbox.width ? x - 6 * unit - width : x + 6 * unit;
      if (taken.every(([from, to]) => left > to || left + width < from)) {
        ctx.fillText(marker.label, left, bbox.top - 15 * unit);
        taken.push([left - 8 * unit, left + width + 8 * unit]);
      }
    }
    ctx.restore();
  }

  function showReading(plot) {
    const { idx: at, left } = plot.cursor;
    tip.hidden = at === null || left < 0;
    if (tip.hidden) return;
    const lines = [isTime ? `${perfsift.iso(chart.x[at]).replace("T", " ")} UTC` : chart.names[at]];
    for (const { name, values } of chart.lines) if (values[at] !== null) lines.push(`${name}: ${amount(values[at])}`);
    const near = chart.markers.filter((marker) => Math.abs(plot.valToPos(marker.x, "x") - left) < 6 || (chart.x[at] <= marker.x && marker.x < chart.x[at + 1]));
    tip.replaceChildren(...[...lines, ...near.slice(-4).map((marker) => marker.label)].map((line) => element("div", line)));
    tip.style.left = `${left > plot.over.clientWidth / 2 ? left - tip.offsetWidth - 12 : left + 12}px`;
  }

  const axis = { stroke: () => style("faint"), font: font(), ticks: { show: false }, gap: 6 };
  const yLabels = (plot, ticks) => ticks.map((tick) => amount(tick, 6));
  const shortName = (name = "") => name.split(", ")[0].slice(0, 16);
  const plot = new uPlot(
    {
      width: canvas.clientWidth,
      height: canvas.clientHeight,
      padding: [figure.matches(".small") ? 8 : 20, 26, 0, 0],
      tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
      legend: { show: false },
      cursor: { y: false, points: { show: false } },
      // A single value would get an axis of years.
      scales: { x: { time: isTime, range: (_, min, max) => (first < last ? [min, max] : [first - reach, last + reach]) }, y: { range: yRange } },
      axes: [
        {
          ...axis,
          grid: { show: false },
          gap: hasPins ? 16 : 6,
          size: (isTime ? 40 : 28) + 8 * hasPins,
          space: isTime ? 70 : 110,
          ...(isTime
            ? { values: timeLabels }
            : { values: (_, ticks) => ticks.map((tick) => (Number.isInteger(tick) ? shortName(chart.names[tick]) : "")) }),
        },
        {
          ...axis,
          grid: { stroke: () => style("rule"), width: 1 },
          space: 34,
          values: yLabels,
          size: (_, labels) => Math.min(14 + 6.8 * Math.max(3, ...(labels ?? []).map((label) => label.length)), 120),
        },
      ],
      series: [
        {},
        ...edges.map(() => ({ stroke: "transparent", points: { show: false } })),
        ...chart.lines.map((line) => ({
          points: { show: false, size: 4, filter: line.style === "main" ? lonely : null },
          ...LOOKS[line.style],
        })),
      ],
      bands: chart.band ? [{ series: [1, 2], fill: () => style("band") }] : [],
      hooks: {
        draw: [drawMarkers],
        setCursor: [showReading],
        setScale: [
          (plot, key) => {
            if (key !== "x") return;
            const { min, max } = plot.scales.x;
            const detail = { min, max, isZoomed: min > first || max < last };
            figure.dataset.zoomed = detail.isZoomed;
            figure.dispatchEvent(new CustomEvent("zoom", { bubbles: true, detail }));
          },
        ],
      },
    },
    [chart.x, ...edges, ...chart.lines.map((line) => line.values)],
    canvas,
  );
  plot.over.append(tip);

  function move(scale, shift = 0) {
    const { min, max } = plot.scales.x;
    const length = Math.min(Math.max((max - min) * scale, 2), last - first);
    const start = Math.min(Math.max((min + max - length) / 2 + shift * length, first), last - length);
    if (length > 0) plot.setScale("x", { min: start, max: start + length });
  }
  const actions = { in: () => move(0.5), out: () => move(2), reset: () => move(Infinity) };
  const pan = (shift) => () => move(1, shift);

  // Puts the reading on a value, and pans as far as that takes.
  let readAt = null;
  function read(at) {
    readAt = Math.min(Math.max(at, 0), chart.x.length - 1);
    const { min, max } = plot.scales.x;
    const beyond = Math.min(chart.x[readAt] - min, 0) + Math.max(chart.x[readAt] - max, 0);
    if (beyond) plot.batch(() => move(1, beyond / (max - min)));
    plot.setCursor({ left: Math.max(plot.valToPos(chart.x[readAt], "x"), 0), top: 0 });
  }
  const marked = chart.markers.map((marker) => chart.x.findLastIndex((x) => x <= marker.x)).sort((one, other) => one - other);
  function step(by) {
    const { min, max } = plot.scales.x;
    const isInView = readAt !== null && chart.x[readAt] >= min && chart.x[readAt] <= max;
    read(isInView ? readAt + by : by > 0 ? chart.x.findIndex((x) => x >= min) : chart.x.findLastIndex((x) => x <= max));
  }
  canvas.addEventListener("blur", () => plot.setCursor({ left: -10, top: -10 }));
  perfsift.onButtons(figure, actions);
  perfsift.onKeys(canvas, {
    "+": actions.in, "=": actions.in, "-": actions.out, Escape: actions.reset, PageUp: pan(-0.5), PageDown: pan(0.5),
    ArrowLeft: () => step(-1),
    ArrowRight: () => step(1),
    ArrowUp: () => read(marked.findLast((at) => at < (readAt ?? Infinity)) ?? 0),
    ArrowDown: () => read(marked.find((at) => at > (readAt ?? -1)) ?? Infinity),
    Home: () => read(0),
    End: () => read(Infinity),
  });
  const redraw = () => canvas.clientWidth && plot.setSize({ width: canvas.clientWidth, height: canvas.clientHeight });
  perfsift.onNewLook(canvas, redraw);
  document.fonts.ready.then(redraw);
};
