// The report's map. Text from the data is only ever set as textContent, so none of it can become markup.
(() => {
  "use strict";
  const MOST_DOTS = 6000; // with more in view, each square shows the mean of those in it
  const SQUARES_ACROSS = 110;
  const CLICK_PIXELS = 12;
  const FOUND_ZOOM = 0.04; // of the whole map's width

  const element = (id) => document.getElementById(id);
  const data = JSON.parse(element("map-data").textContent);
  const unpack = (text, Kind = Float32Array) => {
    const characters = atob(text);
    const bytes = new Uint8Array(characters.length);
    for (let n = 0; n < bytes.length; n++) bytes[n] = characters.charCodeAt(n);
    return new Kind(bytes.buffer);
  };
  const formats = {
    money: { tick: "0,0", text: (number) => Math.round(number).toLocaleString("en") },
    share: { tick: "0%", text: (number) => `${(100 * number).toFixed(0)}%` },
    change: { tick: "+0.[00]%", text: (number) => `${number < 0 ? "−" : "+"}${Math.abs(100 * number).toFixed(1)}%` },
    number: { tick: "0,0.[00]", text: (number) => number.toLocaleString("en", { maximumSignificantDigits: 4 }) },
  };

  const layers = [];
  for (const set of data.sets) {
    set.x = unpack(set.x);
    set.y = unpack(set.y);
    if (set.flags) set.flag_codes = unpack(set.flag_codes);
    for (const layer of set.layers) {
      layer.values = unpack(layer.values, layer.form === "money" ? Float64Array : Float32Array);
      layer.set = set;
      if (layer.mapped) {
        layers.push(layer);
        element("map-layer").add(new Option(layer.title));
      }
    }
  }
  const searched = data.sets[0];
  let layer = layers[0];

  function middleRange(values) {
    const sorted = values.slice().sort();
    const strays = Math.floor(sorted.length / 1000);
    return [sorted[strays], sorted[sorted.length - 1 - strays]];
  }
  const [west, east] = middleRange(searched.x);
  const [south, north] = middleRange(searched.y);

  element("explorer").hidden = false;
  const width = Math.max(200, element("map").clientWidth - 110); // the rest is for the colour bar
  const height = Math.min(620, Math.round(1.3 * width));
  const wholeWidth = 1.06 * Math.max(east - west, ((north - south) * width) / height) || 1;
  const around = (x, y, across) => {
    const down = (across * height) / width;
    return [{ start: x - across / 2, end: x + across / 2 }, { start: y - down / 2, end: y + down / 2 }];
  };
  const [xRange, yRange] = around((west + east) / 2, (south + north) / 2, wholeWidth).map((ends) => new Bokeh.Range1d(ends));

  const plot = Bokeh.Plotting.figure({
    frame_width: width, frame_height: height, x_range: xRange, y_range: yRange, x_axis_type: null, y_axis_type: null,
    tools: "pan,wheel_zoom,zoom_in,zoom_out,reset", active_scroll: "wheel_zoom", toolbar_location: "above",
    background_fill_color: "#e9ecf0",
  });
  plot.toolbar.logo = null;
  const along = (steps, axis) => {
    let at = 0;
    return steps.filter((_, n) => n % 2 === axis).map((step) => (at += step));
  };
  for (const { colour, lines, areas } of data.backdrop) {
    const sourceOf = (shapes, corners) =>
      new Bokeh.ColumnDataSource({ data: { xs: shapes.map((s) => corners(s, 0)), ys: shapes.map((s) => corners(s, 1)) } });
    const outlines = { xs: { field: "xs" }, ys: { field: "ys" } };
    const rings = (area, axis) => [area.map((ring) => along(ring, axis))];
    if (areas.length) plot.multi_polygons({ ...outlines, source: sourceOf(areas, rings), fill_color: colour, line_color: null });
    if (lines.length) plot.multi_line({ ...outlines, source: sourceOf(lines, along), line_color: colour });
  }
  const shown = new Bokeh.ColumnDataSource({ data: { x: [], y: [], value: [] } });
  const marked = new Bokeh.ColumnDataSource({ data: { x: [], y: [] } });
  const mapper = new Bokeh.LinearColorMapper({ palette: data.palettes.rising });
  const ticks = new Bokeh.NumeralTickFormatter();
  const position = { x: { field: "x" }, y: { field: "y" } };
  const dots = plot.scatter({ ...position, source: shown, fill_color: { field: "value", transform: mapper }, line_color: null });
  plot.scatter({ ...position, source: marked, size: 20, fill_color: null, line_color: "#d55e00", line_width: 3 });
  plot.add_layout(new Bokeh.ColorBar({ color_mapper: mapper, formatter: ticks, width: 12 }), "right");

  function draw() {
    const { x, y } = layer.set;
    const [left, right, bottom, top] = [xRange.start, xRange.end, yRange.start, yRange.end];
    const inView = [];
    for (let n = 0; n < x.length; n++) {
      if (x[n] >= left && x[n] <= right && y[n] >= bottom && y[n] <= top && isFinite(layer.values[n])) inView.push(n);
    }
    const crowded = inView.length > MOST_DOTS;
    const side = (right - left) / SQUARES_ACROSS;
    const groups = new Map();
    for (const n of inView) {
      const column = Math.floor((x[n] - left) / side);
      const row = Math.floor((y[n] - bottom) / side);
      const key = crowded ? row * (SQUARES_ACROSS + 1) + column : n;
      if (!groups.has(key)) {
        const place = crowded ? { x: left + (column + 0.5) * side, y: bottom + (row + 0.5) * side } : { x: x[n], y: y[n] };
        groups.set(key, { ...place, sum: 0, count: 0 });
      }
      groups.get(key).sum += layer.values[n];
      groups.get(key).count += 1;
    }
    const points = [...groups.values()];
    shown.data = { x: points.map((p) => p.x), y: points.map((p) => p.y), value: points.map((p) => p.sum / p.count) };
    const size = crowded ? width / SQUARES_ACROSS + 0.6 : Math.min(11, Math.max(4, (0.4 * width) / Math.sqrt(points.length)));
    dots.glyph.setv({ marker: crowded ? "square" : "circle", size });
    const how = crowded ? ", averaged in squares. Zoom in to see each." : ".";
    element("map-status").textContent = `${inView.length.toLocaleString("en")} in view${how}`;
  }

  function chooseLayer() {
    layer = layers[element("map-layer").selectedIndex];
    mapper.setv({ palette: data.palettes[layer.palette], low: layer.low, high: layer.high });
    ticks.format = formats[layer.form].tick;
    draw();
  }

  function describe(set, n) {
    marked.data = { x: [set.x[n]], y: [set.y[n]] };
    const facts = set.layers.filter((each) => isFinite(each.values[n]));
    const lines = facts.map((each) => `${each.title}: ${formats[each.form].text(each.values[n])}`);
    if (set.flags && set.flags[set.flag_codes[n]]) lines.push(`Flags: ${set.flags[set.flag_codes[n]]}`);
    if (set.names && set.names[n]) lines.unshift(set.names[n]);
    element("map-found").textContent = [set.ids ? set.ids[n] : "Here", ...lines].join("\n");
  }

  function showNearest({ x, y }) {
    const set = layer.set;
    let nearest = -1;
    let least = (CLICK_PIXELS * (xRange.end - xRange.start)) / width;
    for (let n = 0; n < set.x.length; n++) {
      const distance = Math.hypot(set.x[n] - x, set.y[n] - y);
      if (distance < least) [nearest, least] = [n, distance];
    }
    if (nearest >= 0) describe(set, nearest);
  }

  function search(event) {
    event.preventDefault();
    const loose = (id) => id.trim().toLowerCase().replace(/^row /, "").replace(/\s+/g, " ").replace(/^0+(?=\d)/, "");
    const asked = element("map-id").value;
    let n = searched.ids.indexOf(asked);
    if (n < 0) n = searched.ids.findIndex((id) => loose(id) === loose(asked));
    if (n < 0 && searched.names && loose(asked)) n = searched.names.findIndex((name) => loose(name).startsWith(loose(asked)));
    if (n < 0) {
      element("map-found").textContent = `Nothing on the map has the id ${asked}.`;
      return;
    }
    const [across, down] = around(searched.x[n], searched.y[n], FOUND_ZOOM * wholeWidth * Math.max(1, 140 / Math.sqrt(searched.x.length)));
    xRange.setv(across);
    yRange.setv(down);
    draw();
    describe(searched, n);
  }

  let waiting;
  for (const range of [xRange, yRange]) {
    range.change.connect(() => {
      clearTimeout(waiting);
      waiting = setTimeout(draw, 120);
    });
  }
  plot.on_event("tap", showNearest);
  element("map-layer").addEventListener("change", chooseLayer);
  element("map-search").addEventListener("submit", search);
  element("map-search").hidden = !searched.ids;
  chooseLayer();
  Bokeh.Plotting.show(plot, "#map");
})();
