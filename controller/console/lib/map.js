// The world map. Exchanges that would overlap share a marker, and so do their bundles.

import { legendKey } from "./chart.js";
import { html, svg, update } from "./dom.js";
import { number, rate } from "./format.js";

/** In degrees east and south. */
const WORLD = { x: 0, y: -9, width: 360 };
const ASPECT = 12 / 5;
const NARROWEST = 1.5;
/** In pixels. */
const MARKERS_APART = 30;
/** In the order of drawing, so that trouble is on top. */
const USES = ["idle", "light", "busy", "full", "faulty"];
/** With more lines than this, the lightly used ones fade. */
const CROWD = 60;
/** With more exchanges than this, their names are shown only in a view narrower than CLOSE_VIEW. */
const MAX_NAMED = 40;
const CLOSE_VIEW = 60;
const SUMMED = /** @type {const} */ (["pathlets", "faulty", "offered_kbps", "booked_kbps"]);

/** @typedef {{ x: number, y: number, members: Exchange[] }} Marker */

/** @type {Promise<{ path: string }>} */
const land = fetch("land.json").then((response) => response.json());

/** @param {Bundle} bundle */
function use({ faulty, booked_kbps, offered_kbps }) {
  const share = booked_kbps / offered_kbps;
  if (faulty > 0) return "faulty";
  return share === 0 ? "idle" : share < 0.25 ? "light" : share < 0.75 ? "busy" : "full";
}

export function legend() {
  const names = {
    idle: "unused",
    light: "under 25% booked",
    busy: "to 75%",
    full: "over 75%",
    faulty: "a pathlet is down or slow",
  };
  const keys = Object.entries(names).map(([kind, name]) => legendKey(kind, name));
  return html("div", { class: "legend" }, ...keys);
}

/**
 * A curve between two markers. One that is shorter across the Pacific leaves at both edges.
 * @param {Marker} from
 * @param {Marker} to
 */
function curve(from, to) {
  const [a, b] = from.x < to.x ? [from, to] : [to, from];
  const arc = (/** @type {number} */ ax, /** @type {number} */ bx) =>
    `M${ax} ${a.y}Q${(ax + bx) / 2 + (b.y - a.y) / 10} ${(a.y + b.y) / 2 - Math.abs(bx - ax) / 10} ${bx} ${b.y}`;
  return b.x - a.x > 180 ? arc(a.x + 360, b.x) + arc(a.x, b.x - 360) : arc(a.x, b.x);
}

export class WorldMap {
  #view = { ...WORLD };
  /** @type {Exchange[]} */
  #exchanges = [];
  /** @type {Bundle[]} */
  #allBundles = [];
  /** @type {Leg[]} */
  #legs = [];
  #layer = svg("g");
  #canvas;
  #pick;

  /** @param {(ixp: string) => void} pick is told of a click on an exchange */
  constructor(pick = () => {}) {
    const outline = svg("path", { class: "land", transform: "scale(0.1)" });
    land.then(({ path }) => outline.setAttribute("d", path));
    const label = "World map. The arrow keys move it, plus and minus zoom, and 0 shows it all.";
    this.#pick = pick;
    this.#canvas = svg(
      "svg",
      { tabindex: 0, role: "img", "aria-label": label },
      outline,
      this.#layer,
    );
    const button = (
      /** @type {string} */ text,
      /** @type {string} */ name,
      /** @type {number} */ factor,
    ) =>
      html(
        "button",
        { type: "button", "aria-label": name, click: () => this.#move(0, 0, factor) },
        text,
      );
    const buttons = html(
      "div",
      { class: "zoom" },
      button("+", "Zoom in", 0.5),
      button("−", "Zoom out", 2),
    );
    this.node = html("figure", { class: "map" }, this.#canvas, buttons);
    this.#listen();
    new ResizeObserver(() => this.#draw()).observe(this.#canvas);
  }

  /**
   * @param {Exchange[]} exchanges
   * @param {{ bundles?: Bundle[], legs?: Leg[] }} lines
   */
  show(exchanges, { bundles = [], legs = [] }) {
    this.#exchanges = exchanges;
    this.#allBundles = bundles;
    this.#legs = legs;
    this.#draw();
  }

  /** Moves to where the legs are. */
  frame() {
    const stops = new Set(this.#legs.flatMap((leg) => leg.ixps));
    const places = this.#exchanges.flatMap((it) => (stops.has(it.id) && it.location) || []);
    if (places.length === 0) return;
    const xs = places.map((it) => it.longitude);
    const ys = places.map((it) => -it.latitude);
    const west = Math.min(...xs);
    const east = Math.max(...xs);
    const north = Math.min(...ys);
    const south = Math.max(...ys);
    const width = 1.6 * Math.max(east - west, ASPECT * (south - north), 20);
    this.#view = { x: (west + east) / 2, y: (north + south) / 2, width };
    this.#move(0, 0, 1);
  }

  #listen() {
    const canvas = this.#canvas;
    /** @type {Record<string, [number, number, number]>} */
    const keys = {
      ArrowLeft: [-0.1, 0, 1],
      ArrowRight: [0.1, 0, 1],
      ArrowUp: [0, -0.05, 1],
      ArrowDown: [0, 0.05, 1],
      "+": [0, 0, 0.7],
      "=": [0, 0, 0.7],
      "-": [0, 0, 1.4],
      0: [0, 0, 1000],
    };
    canvas.addEventListener("keydown", (event) => {
      if (!(event.key in keys) || event.ctrlKey || event.altKey || event.metaKey) return;
      event.preventDefault();
      this.#move(...keys[event.key]);
    });
    canvas.addEventListener("pointermove", ({ buttons, movementX, movementY }) => {
      if (buttons === 1)
        this.#move(-movementX / canvas.clientWidth, -movementY / canvas.clientWidth, 1);
    });
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const box = canvas.getBoundingClientRect();
      const factor = event.deltaY > 0 ? 1.25 : 0.8;
      const x = event.x - box.x - box.width / 2;
      const y = event.y - box.y - box.height / 2;
      this.#move((x / box.width) * (1 - factor), (y / box.width) * (1 - factor), factor);
    });
  }

  /**
   * @param {number} east in widths of the view
   * @param {number} south
   * @param {number} factor
   */
  #move(east, south, factor) {
    const { x, y, width: before } = this.#view;
    const width = Math.min(WORLD.width, Math.max(NARROWEST, before * factor));
    const within = (/** @type {number} */ value, /** @type {number} */ play) =>
      Math.min(play, Math.max(-play, value));
    const play = (WORLD.width - width) / 2;
    this.#view = {
      x: within(x + east * before, play),
      y: WORLD.y + within(y + south * before - WORLD.y, play / ASPECT),
      width,
    };
    this.#draw();
  }

  /**
   * Each located exchange's marker. Beside a path, only its own exchanges have one.
   * @param {number} apart in degrees
   * @param {Set<string>} stops
   */
  #gather(apart, stops) {
    /** @type {Map<string, Marker>} */
    const markerOf = new Map();
    /** @type {Marker[]} */
    const markers = [];
    const shown = this.#exchanges.filter((it) => stops.size === 0 || stops.has(it.id));
    for (const exchange of shown) {
      if (!exchange.location) continue;
      const x = exchange.location.longitude;
      const y = -exchange.location.latitude;
      const near = markers.find((it) => Math.hypot(it.x - x, it.y - y) < apart);
      const marker = near ?? { x, y, members: [] };
      if (!near) markers.push(marker);
      marker.members.push(exchange);
      markerOf.set(exchange.id, marker);
    }
    return { markers, markerOf };
  }

  /** @param {Map<string, Marker>} markerOf */
  #bundles(markerOf) {
    /** @type {Map<string, { from: Marker, to: Marker, sum: Bundle }>} */
    const merged = new Map();
    for (const bundle of this.#allBundles) {
      const [from, to] = [bundle.a, bundle.b].map((at) => markerOf.get(this.#exchanges[at].id));
      if (!from || !to || from === to) continue;
      const key = curve(from, to);
      const sum = merged.get(key)?.sum ?? {
        ...bundle,
        pathlets: 0,
        faulty: 0,
        offered_kbps: 0,
        booked_kbps: 0,
      };
      for (const field of SUMMED) sum[field] += bundle[field];
      merged.set(key, { from, to, sum });
    }
    this.#layer.classList.toggle("crowded", merged.size > CROWD);
    const rank = (/** @type {Bundle} */ it) => USES.indexOf(use(it));
    return [...merged]
      .sort((a, b) => rank(a[1].sum) - rank(b[1].sum))
      .map(([d, { from, to, sum }]) => {
        const about = `${from.members[0].id} and ${to.members[0].id}: ${number(sum.pathlets)} pathlets, ${rate(sum.booked_kbps)} of ${rate(sum.offered_kbps)} booked`;
        return svg("path", { class: `line ${use(sum)}`, d }, svg("title", {}, about));
      });
  }

  /** @param {Map<string, Marker>} markerOf */
  #routes(markerOf) {
    return this.#legs.map((leg) => {
      const stops = leg.ixps.flatMap((id) => markerOf.get(id) ?? []);
      const d = stops
        .slice(1)
        .map((to, at) => curve(stops[at], to))
        .join("");
      return svg(
        "path",
        { class: `line route ${leg.index > 0 ? "backup" : ""}`, d },
        svg("title", {}, leg.ixps.join(" → ")),
      );
    });
  }

  /**
   * 1 for the right and -1 for the left, if the name fits in the view there and covers no other marker.
   * @param {Marker} marker
   * @param {Marker[]} markers
   * @param {number} pixel in degrees
   */
  #sideForName({ x, y, members }, markers, pixel) {
    const view = this.#view;
    const isCrowded = this.#legs.length === 0 && this.#exchanges.length > MAX_NAMED;
    if (isCrowded && view.width >= CLOSE_VIEW) return undefined;
    const length = (16 + 7 * members[0].id.length) * pixel;
    const covers = (/** @type {number} */ side, /** @type {Marker} */ other) => {
      const ahead = side * (other.x - x);
      return Math.abs(other.y - y) <= 16 * pixel && ahead > 0 && ahead <= length + 8 * pixel;
    };
    const fits = (/** @type {number} */ side) =>
      Math.abs(x + side * length - view.x) < view.width / 2 &&
      !markers.some((other) => covers(side, other));
    // A path leaves its western end to the right.
    const isWesternEnd = this.#legs.length > 0 && markers.every((other) => other.x >= x);
    return (isWesternEnd ? [-1, 1] : [1, -1]).find(fits);
  }

  /**
   * @param {Marker[]} markers
   * @param {number} pixel in degrees
   */
  #stops(markers, pixel) {
    return markers.flatMap((marker) => {
      const { x, y, members } = marker;
      const only = members.length === 1;
      const name = members[0].id;
      const radius = (only ? 4 : 7 + 2.5 * Math.log10(members.length)) * pixel;
      const click = () => {
        if (only || this.#view.width <= NARROWEST) return this.#pick(name);
        this.#view = { ...this.#view, x, y };
        this.#move(0, 0, 0.35);
      };
      const about = svg(
        "title",
        {},
        members
          .slice(0, 12)
          .map((it) => `${it.id} ${it.name}`)
          .join("\n"),
      );
      const text = { x, y: y + 3.5 * pixel, "font-size": 10 * pixel };
      const side = this.#sideForName(marker, markers, pixel);
      const label =
        side &&
        svg(
          "text",
          {
            ...text,
            class: "name",
            x: x + side * (radius + 3 * pixel),
            "font-size": 12 * pixel,
            "text-anchor": side > 0 ? "start" : "end",
          },
          name,
        );
      const count = svg("text", { ...text, "text-anchor": "middle" }, String(members.length));
      return [
        svg("circle", { class: "stop", cx: x, cy: y, r: radius, click }, about),
        ...(only ? [] : [count]),
        ...(label ? [label] : []),
      ];
    });
  }

  #draw() {
    const { x, y, width } = this.#view;
    const pixel = width / (this.#canvas.clientWidth || 1000);
    const stops = new Set(this.#legs.flatMap((leg) => leg.ixps));
    const { markers, markerOf } = this.#gather(
      (stops.size > 0 ? 0.4 : 1) * MARKERS_APART * pixel,
      stops,
    );
    this.#canvas.setAttribute(
      "viewBox",
      `${x - width / 2} ${y - width / ASPECT / 2} ${width} ${width / ASPECT}`,
    );
    update(
      this.#layer,
      ...(stops.size > 0 ? this.#routes(markerOf) : this.#bundles(markerOf)),
      ...this.#stops(markers, pixel),
    );
  }
}
