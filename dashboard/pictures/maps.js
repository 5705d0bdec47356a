// The map of a whole system, on a plain canvas. maps.py says what `data` holds. Names only ever become text.

const MARGIN = 26, REACH = 12, MOST_ZOOM = 3000, MOST_NAMED = 70, INK = "#14181f", GREY = "#8a93a0";
// Past this many states, a gesture moves the picture, and it is drawn again when the gesture rests.
const REDRAWN_LIVE = 2500, REST_MS = 90;
const SIDES = [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [-1, -1], [1, 1], [-1, 1]];
// Where each map was left, so that it comes back the same from a detailed drawing.
const views = (window.reobserveViews ??= new Map());

const polygon = (...corners) => (pen, x, y, r) => {
  corners.forEach(([a, b], at) => pen[at ? "lineTo" : "moveTo"](x + a * r, y + b * r));
  pen.lineTo(x + corners[0][0] * r, y + corners[0][1] * r);
};
const circle = (pen, x, y, r) => { pen.moveTo(x + r, y); pen.arc(x, y, r, 0, 2 * Math.PI); };
const plus = [[-1, -1], [-1, -3], [1, -3], [1, -1], [3, -1], [3, 1], [1, 1], [1, 3], [-1, 3], [-1, 1], [-3, 1], [-3, -1]];
const square = polygon([-0.9, -0.9], [0.9, -0.9], [0.9, 0.9], [-0.9, 0.9]);
const SHAPES = {
  dot: circle,
  ring: circle,
  square,
  frame: square,
  diamond: polygon([0, -1.3], [1.3, 0], [0, 1.3], [-1.3, 0]),
  triangle: polygon([0, -1.3], [1.2, 0.9], [-1.2, 0.9]),
  wedge: polygon([0, 1.3], [1.2, -0.9], [-1.2, -0.9]),
  plus: polygon(...plus.map(([a, b]) => [a / 2.6, b / 2.6])),
  cross: polygon(...plus.map(([a, b]) => [(a - b) / 3.6, (a + b) / 3.6])),
};

function mark(pen, kind, spots, radius, rimmed) {
  const hollow = kind.shape === "ring" || kind.shape === "frame";
  Object.assign(pen, { fillStyle: kind.colour, strokeStyle: hollow ? kind.colour : "white", lineJoin: "round" });
  pen.lineWidth = hollow ? Math.min(2.2, Math.max(0.8, radius / 3)) : 3;
  for (const [x, y] of spots) {  // One path of thousands of shapes is slower to fill than the shapes one by one.
    pen.beginPath();
    SHAPES[kind.shape](pen, x, y, radius);
    if (hollow || rimmed) pen.stroke();
    if (!hollow) pen.fill();
  }
}

function sized(canvas, width, height) {
  const ratio = window.devicePixelRatio, pen = canvas.getContext("2d");
  Object.assign(canvas, { width: Math.round(width * ratio), height: Math.round(height * ratio) });
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  pen.scale(ratio, ratio);
  return pen;
}

class SystemMap {
  constructor(root) {
    [this.frame, this.canvas, this.tip, this.legend] = [".frame", "canvas", ".tip", ".legend"].map(s => root.querySelector(s));
    this.remark = root.querySelector("p");
    this.buttons = Object.fromEntries([...root.querySelectorAll("button")].map(button => [button.name, button]));
    this.buttons.in.onclick = () => this.zoom(2);
    this.buttons.out.onclick = () => this.zoom(0.5);
    this.buttons.all.onclick = () => this.move(this.around(this.everything));
    this.buttons.focus.onclick = () => this.move(this.around(this.data.focus));
    this.listen();
    new ResizeObserver(() => this.draw()).observe(this.frame);
  }

  show(data, tapped) {
    Object.assign(this, { data, tapped, names: data.names, labels: data.labels ?? data.names });
    this.everything = data.names.map((_, state) => state);
    this.marked = this.everything.filter(state => data.kinds[data.kind[state]].size);
    this.frame.style.height = `${data.height}px`;
    this.frame.setAttribute("aria-label", data.description);
    this.remark.textContent = data.remark;
    this.buttons.focus.hidden = !data.focus.length;
    this.view = views.get(data.id) ?? this.around(this.everything);
    this.legend.replaceChildren(...[...data.kinds.toReversed(), ...data.pins.toReversed()].filter(kind => kind.label).map(kind => {
      const entry = document.createElement("span"), sign = document.createElement("canvas");
      mark(sized(sign, 18, 18), kind, [[9, 9]], Math.min(6, 4 * kind.size), kind.states);
      entry.append(sign, kind.label);
      return entry;
    }));
    this.draw();
  }

  // A view is a centre and a zoom. At zoom 1 the whole system fits, whatever the size of the frame.
  fitting(width, height) {
    const { clientWidth, clientHeight } = this.frame;
    return Math.min((clientWidth - 2 * MARGIN - 20) / (width || 1), (clientHeight - 2 * MARGIN) / (height || 1));
  }

  get scale() { return this.view.zoom * this.fitting(...this.data.size); }

  around(states) {
    const [[left, right], [top, bottom]] = [this.data.x, this.data.y].map(axis =>
      states.reduce(([low, high], state) => [Math.min(low, axis[state]), Math.max(high, axis[state])], [Infinity, 0]));
    const zoom = this.fitting(right - left, bottom - top) / this.fitting(...this.data.size);
    const most = Math.sqrt(this.names.length) / 2;
    return { x: (left + right) / 2, y: (top + bottom) / 2, zoom: Math.max(1, Math.min(0.7 * zoom, most)) || 1 };
  }

  // The function from a state to its pixel.
  get place() {
    const { scale, view, data: { x, y } } = this, across = this.frame.clientWidth / 2 - 10, down = this.frame.clientHeight / 2;
    return state => [(x[state] - view.x) * scale + across, (y[state] - view.y) * scale + down];
  }

  zoom(factor, [x, y] = [this.frame.clientWidth / 2, this.frame.clientHeight / 2]) {
    const zoom = Math.min(MOST_ZOOM, Math.max(1, this.view.zoom * factor)), shift = (1 - this.view.zoom / zoom) / this.scale;
    const [across, down] = [x - this.frame.clientWidth / 2 + 10, y - this.frame.clientHeight / 2];
    this.move({ x: this.view.x + across * shift, y: this.view.y + down * shift, zoom });
  }

  pan(across, down) { this.move({ ...this.view, x: this.view.x - across / this.scale, y: this.view.y - down / this.scale }); }

  move({ x, y, zoom }) {
    const [width, height] = this.data.size, within = (value, most) => Math.min(most, Math.max(0, value));
    views.set(this.data.id, this.view = { x: within(x, width), y: within(y, height), zoom });
    this.tip.hidden = true;
    const [[left, top], factor] = [this.place(0), zoom / this.drawn.zoom], [wasLeft, wasTop] = this.drawn.first;
    this.canvas.style.transform = `translate(${left - wasLeft * factor}px, ${top - wasTop * factor}px) scale(${factor})`;
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.draw(), this.names.length > REDRAWN_LIVE ? REST_MS : 0);
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.frame, { data } = this;
    if (!data || !width) return;
    const pen = sized(this.canvas, width, height), spots = this.everything.map(this.place);
    const seen = ([x, y]) => x > -9 && y > -9 && x < width + 9 && y < height + 9;
    const radius = Math.min(5, Math.max(0.9, 0.13 * Math.sqrt(this.view.zoom * width * height / this.marked.length)));
    this.canvas.style.transform = "";
    this.drawn = { zoom: this.view.zoom, first: spots[0] };

    const members = data.kinds.map(() => []);
    const visible = this.marked.filter(state => seen(spots[state]));
    visible.forEach(state => members[data.kind[state]].push(spots[state]));
    this.glow(pen, members, 7 + 2 * radius);
    pen.globalAlpha = 0.55;
    for (let at = 0; at < data.edges.length; at += 2) {
      const [[a, b], [c, d]] = [spots[data.edges[at]], spots[data.edges[at + 1]]];
      if (Math.max(a, c) < 0 || Math.min(a, c) > width || Math.max(b, d) < 0 || Math.min(b, d) > height) continue;
      const own = [0, 1].map(end => data.kinds[data.kind[data.edges[at + end]]]).find(kind => kind.lines);
      Object.assign(pen, { strokeStyle: own?.colour ?? GREY, lineWidth: own ? 2.5 : 1 / window.devicePixelRatio });
      pen.beginPath(), pen.moveTo(a, b), pen.lineTo(c, d), pen.stroke();
    }
    pen.globalAlpha = 1;
    data.kinds.forEach((kind, at) => mark(pen, kind, members[at], Math.max(radius * kind.size, kind.glows ? 2.4 : 0)));
    const taken = [[width - 46, 0, 46, 150]], labels = [];
    for (const pin of data.pins) {
      const shown = pin.states.map(state => spots[state]).filter(seen);
      const size = pin.size * Math.max(radius, Math.min(4.5, 45 / Math.sqrt(shown.length)));
      mark(pen, pin, shown, size, shown.length < 400);
      if (shown.length < 400) taken.push(...shown.map(([x, y]) => [x - size, y - size, 2 * size, 2 * size]));
      labels.unshift(...pin.tags.map((tag, at) => [tag, spots[pin.states[at]], size, pin.colour]));
    }
    if (visible.length <= MOST_NAMED) labels.push(...visible.map(state => [this.labels[state], spots[state], radius + 1]));
    const hiding = ([left, top], w, h) => visible.reduce((sum, state) => {
      const [x, y] = spots[state], under = x > left - 3 && x < left + w + 3 && y > top - 3 && y < top + h + 3;
      return sum + under * (data.kinds[data.kind[state]].glows ? 3 : Math.min(1, 400 / visible.length));
    }, 0);
    for (const label of labels) if (seen(label[1])) this.label(pen, taken, hiding, ...label);
  }

  // A wash under the states that matter most, so that a few are found among thousands.
  glow(pen, members, radius) {
    this.data.kinds.forEach((kind, at) => {
      if (!kind.glows || members[at].length > 1500) return;
      Object.assign(pen, { fillStyle: kind.colour, globalAlpha: 0.17 });
      pen.beginPath();
      members[at].forEach(([x, y]) => circle(pen, x, y, radius));
      pen.fill();
    });
  }

  // Text beside a spot, on a side that is free. A pin's tag has a colour, and stands on a stalk where it hides least.
  label(pen, taken, hiding, text, [x, y], clearance, colour) {
    pen.font = `${colour ? "600 12" : "11"}px ${getComputedStyle(this.frame).fontFamily}`;
    const w = pen.measureText(text).width + 8, h = colour ? 18 : 13, { clientWidth, clientHeight } = this.frame;
    const sides = gap => SIDES.map(([a, b]) => [x + a * (gap + w / 2) - w / 2, y + b * (gap + h / 2) - h / 2, gap]);
    const free = ([a, b]) => a >= 0 && b >= 0 && a + w <= clientWidth && b + h <= clientHeight
      && taken.every(([c, d, across, down]) => a > c + across || c > a + w || b > d + down || d > b + h);
    const spots = (colour ? [4, 20, 38, 60] : [3]).flatMap(gap => sides(clearance + gap)).filter(free);
    if (!spots.length) return;
    const end = ([left, top]) => [Math.min(Math.max(x, left), left + w), Math.min(Math.max(y, top), top + h)];
    const others = taken.filter(([c, d, across, down]) => Math.hypot(c + across / 2 - x, d + down / 2 - y) > clearance);
    const crosses = ([a, b]) => [1, 2, 3, 4, 5, 6, 7].some(step => others.some(([c, d, across, down]) =>
      Math.abs(x + (a - x) * step / 8 - c - across / 2) < across / 2 + 2 && Math.abs(y + (b - y) * step / 8 - d - down / 2) < down / 2 + 2));
    const costs = spots.map(spot => (colour ? hiding(spot, w, h) + spot[2] / 12 + 15 * crosses(end(spot)) : 0));
    const [left, top] = spots[costs.indexOf(Math.min(...costs))];
    taken.push([left, top, w, h]);
    if (colour) {
      const [a, b] = end([left, top]);
      const start = clearance / Math.hypot(a - x, b - y);
      Object.assign(pen, { fillStyle: "white", strokeStyle: colour, lineWidth: 1.5 });
      pen.beginPath(), pen.moveTo(x + (a - x) * start, y + (b - y) * start), pen.lineTo(a, b), pen.stroke();
      pen.beginPath(), pen.roundRect(left, top, w, h, 4), pen.fill(), pen.stroke();
    }
    Object.assign(pen, { fillStyle: colour ? INK : GREY, textBaseline: "middle" });
    pen.fillText(text, left + 4, top + h / 2 + 0.5);
  }

  // The state under the pointer. One with a pin is the larger target.
  stateAt([x, y]) {
    const { place } = this, pinned = new Set(this.data.pins.flatMap(pin => pin.states));
    let best = null, least = REACH;
    for (const state of [...this.marked, ...pinned]) {
      const [a, b] = place(state), distance = Math.hypot(a - x, b - y) * (pinned.has(state) ? 0.4 : 1);
      if (distance < least) [best, least] = [state, distance];
    }
    return best;
  }

  hover([x, y]) {
    const state = this.stateAt([x, y]), { data, tip, frame } = this;
    frame.style.cursor = state === null ? "" : "pointer";
    if ((tip.hidden = state === null)) return;
    const pins = data.pins.flatMap(pin => pin.tips.filter((_, at) => pin.states[at] === state)).slice(0, 6);
    tip.firstChild.textContent = this.labels[state];
    tip.lastChild.textContent = [data.kinds[data.kind[state]].meaning, data.notes[state], ...pins].filter(Boolean).join("\n");
    tip.style.left = `${Math.max(0, x + 14 + tip.offsetWidth > frame.clientWidth ? x - 14 - tip.offsetWidth : x + 14)}px`;
    tip.style.top = `${Math.max(0, Math.min(y + 10, frame.clientHeight - tip.offsetHeight))}px`;
  }

  listen() {
    const { frame } = this;
    const at = event => { const box = frame.getBoundingClientRect(); return [event.clientX - box.x - 1, event.clientY - box.y - 1]; };
    let held = null, dragged = false;
    frame.onpointerdown = event => {
      if (event.button || event.target.closest("button")) return;
      [held, dragged] = [at(event), false];
      frame.setPointerCapture(event.pointerId);
    };
    frame.onpointermove = event => {
      const [x, y] = at(event);
      if (!held) return this.hover([x, y]);
      if (!(dragged ||= Math.hypot(x - held[0], y - held[1]) > 4)) return;
      this.pan(x - held[0], y - held[1]);
      held = [x, y];
    };
    frame.onpointerup = event => {
      const state = held && !dragged ? this.stateAt(at(event)) : null;
      held = null;
      if (state !== null) this.tapped(this.names[state]);
    };
    frame.onpointercancel = frame.onpointerleave = () => { held = null; this.tip.hidden = true; };
    frame.addEventListener("wheel", event => {
      if (event.deltaY > 0 && this.view.zoom === 1) return;  // With nothing left to zoom out of, the page scrolls.
      event.preventDefault();
      this.zoom(2 ** (-event.deltaY / (event.deltaMode ? 8 : 250)), at(event));
    }, { passive: false });
    frame.onkeydown = event => {
      const step = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
      const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
      if (event.ctrlKey || event.metaKey || !(step || factor)) return;
      event.preventDefault();
      step ? this.pan(...step) : this.zoom(factor);
    };
  }
}

export default function ({ data, parentElement, setTriggerValue }) {
  const frame = parentElement.querySelector(".frame");
  (frame.map ??= new SystemMap(parentElement)).show(data, name => setTriggerValue("tap", name));
}
