// Draws the report's figures from the JSON in #data. Users' text goes only into textContent or through plain().
(() => {
  "use strict";
  const element = (id) => document.getElementById(id);
  const { spectrum, shapes } = JSON.parse(element("data").textContent);
  const COLOURS = ["#d95f02", "#1f77b4", "#1b9e77", "#999999"];
  const MASKED = -128;
  const CONFIG = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "autoScale2d"]],
    toImageButtonOptions: { scale: 2 },
  };
  const chosen = { band: 0, mode: 0 };
  let panels = [];
  let zoom = {}; // which all panels share, from band to band

  // Plotly reads tags and entities in its labels.
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const short = (value, digits) => String(Number(value.toPrecision(digits)));
  const frequency = (f) => (spectrum.units ? `${short(f, 5)} ${spectrum.units}` : `${spectrum.symbol} = ${short(f, 5)}`);
  const axis = (label, more) => ({
    title: { text: plain(label), standoff: 6 },
    automargin: true, showline: true, mirror: true, ticks: "outside", zeroline: false, exponentformat: "power", minorloglabels: "none",
    ...more,
  });

  function decode(text, Type) {
    const letters = atob(text);
    const bytes = new Uint8Array(letters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
    return new Type(bytes.buffer);
  }

  // The spectrum

  function spectrumTraces(kind) {
    const ascending = (x) => [...x.keys()].sort((a, b) => x[a] - x[b]);
    const along = (mode, y) => {
      const bands = ascending(spectrum.x[mode]);
      return { x: bands.map((b) => spectrum.x[mode][b]), y: bands.map((b) => y[b]), customdata: bands.map((b) => [b, mode]) };
    };
    const bound = { mode: "lines", line: { width: 0 }, hoverinfo: "skip", legendgroup: "interval", connectgaps: true };
    // A mode lost in the noise may be as small as 0, which must not set a logarithmic range.
    const floor = element("log-y").checked ? kind.y.flat().reduce((a, b) => Math.min(a, b || a), Infinity) / 4 : 0;
    const clipped = (y) => y.map((value) => (value === null ? null : Math.max(value, floor)));
    const hovertemplate = "%{x:.5g}, %{y:.3g}";
    return [
      { ...bound, ...along(0, clipped(kind.lower)), showlegend: false },
      { ...bound, ...along(0, clipped(kind.upper)), fill: "tonexty", fillcolor: "rgba(217,95,2,0.15)", name: `${100 * spectrum.level}% interval` },
      ...kind.y.map((y, mode) => ({
        ...along(mode, y), hovertemplate, name: `mode ${spectrum.modes[mode]}`, showlegend: mode < 3,
        mode: y.length > 600 ? "lines" : "lines+markers",
        line: { color: COLOURS[Math.min(mode, 3)], width: 1 }, marker: { size: 4 },
      })),
      {
        ...along(0, clipped(kind.estimate)), name: "less the noise", mode: "lines", hoverinfo: "skip",
        line: { color: COLOURS[0], width: 1, dash: "dash" }, visible: kind.y[0].some((y, band) => y > kind.upper[band]),
      },
      {
        x: spectrum.tones.map((tone) => tone.x), y: spectrum.tones.map((tone) => kind.y[tone.mode][tone.band]),
        customdata: spectrum.tones.map((tone) => [tone.band, tone.mode]), hovertemplate, name: "tone",
        mode: "markers", marker: { symbol: "circle-open", size: 11, color: "black" },
      },
    ];
  }

  function drawSpectrum() {
    const kind = spectrum.kinds[element("kind").value];
    const [x, y] = ["log-x", "log-y"].map((id) => (element(id).checked ? "log" : "linear"));
    const [low, high] = [spectrum.low[chosen.band], spectrum.high[chosen.band]];
    const band = {
      type: "rect", layer: "below", yref: "paper", y0: 0, y1: 1, x0: x === "log" && low <= 0 ? high / 2 : low, x1: high,
      fillcolor: "#e3e8ee", line: { color: "#c5ced8", width: 1 },
    };
    return Plotly.react("spectrum", spectrumTraces(kind), {
      xaxis: axis(spectrum.label, { type: x }), yaxis: axis(kind.label, { type: y }),
      shapes: x === "log" && high <= 0 ? [] : [band], hovermode: "closest", hoverdistance: -1,
      legend: { orientation: "h", traceorder: "normal", x: 0, y: 1.02, yanchor: "bottom" }, margin: { l: 10, r: 10, t: 50, b: 10 },
      uirevision: `${element("kind").value} ${x} ${y}`,
    }, CONFIG);
  }

  function useKind() {
    const [x, y] = spectrum.kinds[element("kind").value].scales;
    // A logarithmic axis would hide negative frequencies.
    element("log-x").checked = x === "log" && spectrum.centre.every((f) => f >= 0);
    element("log-y").checked = y === "log";
  }

  // The modes

  const pictures = (shapes?.pictures ?? []).map((picture) => ({
    ...picture,
    x: Array.from(decode(picture.x, Float64Array)),
    y: Array.from(decode(picture.y, Float64Array)),
    patches: picture.patches && decode(picture.patches, Int32Array),
  }));

  // Re(Φ exp(i angle)) or |Φ|, from bytes that hold the square root of Φ's size.
  function unpack(bytes, top, part, angle) {
    const [cos, sin, unit] = [Math.cos(angle), Math.sin(angle), top / 127 ** 2];
    return Array.from({ length: bytes.length / 2 }, (_, i) => {
      const [re, im] = [bytes[2 * i], bytes[2 * i + 1]];
      const root = Math.sqrt(re * re + im * im);
      return re === MASKED ? null : unit * root * (part === "abs" ? root : re * cos - im * sin);
    });
  }

  function rows(picture, values) {
    const width = picture.x.length - 1;
    const patches = picture.patches ? Array.from(picture.patches, (i) => (i < 0 ? null : values[i])) : values;
    return picture.y.slice(1).map((_, row) => patches.slice(row * width, (row + 1) * width));
  }

  async function drawPanel({ plot, shape, backwards }) {
    const [picture, field, part] = [pictures[shape.picture], element("field").selectedIndex, element("part").value];
    const { top, values: text } = shape.fields[field];
    const bytes = decode(text, Int8Array);
    // Time runs forwards with the slider, at negative frequencies too.
    const values = unpack(bytes, top, part, ((backwards ? -1 : 1) * Math.PI * element("phase").value) / 180);
    const limit = top / 10 ** element("contrast").value;
    const [low, label] = part === "abs" ? [0, `|${shapes.fields[field]}|`] : [-limit, `Re ${shapes.fields[field]}`];
    const colorscale = shapes.colours[part];
    const colorbar = { title: { text: plain(label), side: "right" }, thickness: 12, exponentformat: "power", ypad: 0 };
    const frame = { showgrid: false, constrain: "domain" };
    const layout = { xaxis: axis(shapes.axes[0], frame), showlegend: false, margin: { l: 10, r: 10, t: 8, b: 10 } };
    let traces;
    if (picture.kind === "curve") {
      const size = unpack(bytes, top, "abs", 0);
      const envelope = { x: picture.x, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
      traces = [
        { ...envelope, y: size.map((value) => value && -value) },
        { ...envelope, y: size, fill: "tonexty", fillcolor: "rgba(31,119,180,0.12)" },
        { x: picture.x, y: values, mode: picture.names ? "markers" : "lines", line: { color: COLOURS[1] }, hovertemplate: "%{x:.4g}, %{y:.2g}<extra></extra>" },
      ];
      layout.yaxis = axis(label, { range: [1.08 * low, 1.08 * limit] });
      if (picture.names?.length <= 40) Object.assign(layout.xaxis, { tickvals: picture.x, ticktext: picture.names.map(plain) });
    } else {
      const { x, y } = picture;
      const z = picture.kind === "grid" ? rows(picture, values) : null;
      const marker = { color: values.map((value) => value ?? "white"), cmin: low, cmax: limit, size: 9, colorscale, colorbar };
      traces = z
        ? [{ type: "heatmap", x, y, z, zmin: low, zmax: limit, colorscale, colorbar, hoverongaps: false, hovertemplate: "%{x:.4g}, %{y:.4g}: %{z:.2g}<extra></extra>" }]
        : [{ x, y, mode: "markers", marker, hovertemplate: "%{x:.4g}, %{y:.4g}: %{marker.color:.2g}<extra></extra>" }];
      layout.yaxis = axis(shapes.axes[1], { ...frame, autorange: shapes.down ? "reversed" : true, scaleanchor: shapes.aspect ? "x" : false });
    }
    for (const [name, range] of Object.entries(zoom)) Object.assign(layout[name], { range: [...range], autorange: false });
    const height = Math.min(Math.max((plot.clientWidth - 170) * (shapes.aspect ?? 0.3), 90), 300) + 60;
    plot.style.height = `${height}px`;
    const fresh = !plot.data;
    await Plotly.react(plot, traces, layout, { ...CONFIG, doubleClick: "autosize" });
    if (fresh) plot.on?.("plotly_relayout", () => shareZoom(plot, picture));
  }

  function shareZoom({ layout }, picture) {
    const names = picture.kind === "curve" ? ["xaxis"] : ["xaxis", "yaxis"];
    zoom = Object.fromEntries(names.filter((name) => !layout[name].autorange).map((name) => [name, layout[name].range]));
    drawPanels();
  }

  const drawPanels = () => Promise.all(panels.filter((panel) => panel.shape).map(drawPanel));

  function makePanel(mode) {
    const { band } = chosen;
    const shape = shapes?.packed[`${band},${mode}`];
    const [figure, caption, plot] = ["figure", "figcaption", "div"].map((tag) => document.createElement(tag));
    const share = spectrum.kinds.fraction?.y[mode][band];
    const words = [`Mode ${spectrum.modes[mode]} at ${frequency(spectrum.x[mode][band])}`];
    if (share != null) words.push(`${short(100 * share, 3)}% of the band's power`);
    if (shape) words.push(...shapes.notes, ...(shapes.thinned[shape.picture] ? ["not every point shown"] : []));
    else if (shapes) words.push("shape not on this page");
    caption.textContent = words.join(", ");
    figure.classList.toggle("chosen", mode === chosen.mode);
    figure.append(caption, plot);
    return { figure, plot, shape, backwards: spectrum.x[mode][band] < 0 };
  }

  function choose(band, mode) {
    Object.assign(chosen, { band, mode });
    element("band").selectedIndex = band;
    for (const row of toneRows) row.classList.toggle("chosen", +row.dataset.band === band && +row.dataset.mode === mode);
    for (const { plot } of panels) Plotly.purge(plot);
    const modes = [...spectrum.modes.keys()].filter((m) => m < (shapes?.per_band ?? 3) || m === mode);
    panels = modes.filter((m) => spectrum.kinds.density.y[m][band] !== null).map(makePanel);
    element("panels").replaceChildren(...panels.map((panel) => panel.figure));
    return Promise.all([drawSpectrum(), drawPanels()]);
  }

  let playing = false;
  async function play() {
    playing = !playing;
    element("play").textContent = playing ? "Stop" : "Play";
    while (playing) {
      element("phase").value = (+element("phase").value + 15) % 360;
      await Promise.all([turn(), new Promise((resolve) => setTimeout(resolve, 80))]);
    }
  }

  function turn() {
    element("degrees").textContent = `${element("phase").value}°`;
    return drawPanels();
  }

  // The controls

  const toneRows = document.querySelectorAll("#tones tbody tr");
  for (const row of toneRows) {
    row.addEventListener("click", () => choose(+row.dataset.band, +row.dataset.mode));
    row.addEventListener("keydown", (event) => event.key === "Enter" && row.click());
  }
  for (const kind of Object.keys(spectrum.kinds)) element("kind").add(new Option(kind));
  for (const centre of spectrum.centre) element("band").add(new Option(frequency(centre)));
  element("kind").addEventListener("change", () => (useKind(), drawSpectrum()));
  element("band").addEventListener("change", () => choose(element("band").selectedIndex, 0));
  for (const id of ["log-x", "log-y"]) element(id).addEventListener("change", drawSpectrum);
  if (shapes) {
    for (const name of shapes.fields) element("field").add(new Option(name));
    for (const id of ["field", "part", "phase", "contrast"]) element(id).addEventListener("input", turn);
    element("play").addEventListener("click", play);
  }

  element("kind").value = "density";
  useKind();
  choose(...spectrum.first).then(() => {
    element("spectrum").on("plotly_click", ({ points }) => choose(...points[0].customdata));
  });
})();
