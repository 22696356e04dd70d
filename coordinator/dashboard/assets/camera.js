// Which part of the map is in view, and the gestures and keys that move it.

import { clamp } from "dashboard/network.js";

const CLOSEST_SPACING_PX = 1500; // far enough in to part sites that are much nearer than is usual
const CLICK_SLOP_PX = 5;
const KEY_STEP_PX = 60;

export class Camera {
  zoom = 1;
  #centre = { x: 0, y: 0 };
  #placement = null;
  #fitScale = 1;

  /** Show `placement` in a view of this size. A person's zoom is kept while the unit of the map is. */
  frame(placement, width, height) {
    if (placement.geographic !== this.#placement?.geographic) this.zoom = 1;
    const { bounds, spacing } = (this.#placement = placement);
    [this.width, this.height] = [width, height];
    const fitted = (pixels, extent, margin) => Math.max(pixels - margin, 1) / (extent + 0.7 * spacing);
    this.#fitScale = Math.min(
      fitted(width, bounds.right - bounds.left, 32),
      fitted(height, bounds.bottom - bounds.top, 44),
    );
    this.panBy(0, 0);
  }

  /** Pixels for each unit of the map. */
  get scale() {
    return this.#fitScale * this.zoom;
  }

  toScreen({ x, y }) {
    const { scale } = this;
    return { x: this.width / 2 + (x - this.#centre.x) * scale, y: this.height / 2 + (y - this.#centre.y) * scale };
  }

  /** The map cannot be dragged out of sight: at no zoom it stays centred, and the play grows from there. */
  panBy(dx, dy) {
    const { left, right, top, bottom } = this.#placement.bounds;
    const within = (value, least, most) => {
      const [middle, play] = [(least + most) / 2, ((most - least) / 2) * Math.min(this.zoom - 1, 1)];
      return clamp(value, middle - play, middle + play);
    };
    this.#centre = {
      x: within(this.#centre.x - dx / this.scale, left, right),
      y: within(this.#centre.y - dy / this.scale, top, bottom),
    };
  }

  /** The spot under the pixel `at` stays there. */
  zoomBy(factor, at = { x: this.width / 2, y: this.height / 2 }) {
    const before = this.zoom;
    const closest = Math.max(CLOSEST_SPACING_PX / (this.#placement.spacing * this.#fitScale), 1);
    this.zoom = clamp(before * factor, 1, closest);
    const growth = this.zoom / before - 1;
    this.panBy((this.width / 2 - at.x) * growth, (this.height / 2 - at.y) * growth);
  }

  /** Centre on `point`, with sites at least `spacingPx` apart. */
  visit(point, spacingPx) {
    this.zoomBy(Math.max(spacingPx / (this.#placement.spacing * this.scale), 1));
    this.#centre = point;
    this.panBy(0, 0);
  }
}

/** Let pointers and keys on `surface` move `camera`. `on` has moved(), hover(pixel or null) and click(pixel). */
export function steer(surface, camera, on) {
  const held = new Map();
  let travelled = 0;
  const pixel = (event) => ({ x: event.offsetX, y: event.offsetY });
  const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

  surface.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    surface.setPointerCapture(event.pointerId);
    travelled = held.size === 0 ? 0 : Infinity;
    held.set(event.pointerId, pixel(event));
  });
  surface.addEventListener("pointermove", (event) => {
    const [was, now] = [held.get(event.pointerId), pixel(event)];
    if (!was) return on.hover(now);
    held.set(event.pointerId, now);
    travelled += apart(was, now);
    const other = [...held.values()].find((finger) => finger !== now);
    if (other) camera.zoomBy(apart(now, other) / Math.max(apart(was, other), 1), other);
    else camera.panBy(now.x - was.x, now.y - was.y);
    on.moved();
  });
  for (const type of ["pointerup", "pointercancel"]) {
    surface.addEventListener(type, (event) => held.delete(event.pointerId));
  }
  surface.addEventListener("click", (event) => travelled <= CLICK_SLOP_PX && on.click(pixel(event)));
  surface.addEventListener("pointerleave", () => on.hover(null));
  surface.addEventListener(
    "wheel",
    (event) => {
      // The wheel scrolls the page past the map, until a person shows that they mean the map.
      if (!event.ctrlKey && !event.metaKey && document.activeElement !== surface) return;
      event.preventDefault();
      camera.zoomBy(Math.exp(-clamp(event.deltaY * (event.ctrlKey ? 4 : 1), -120, 120) / 300), pixel(event));
      on.moved();
    },
    { passive: false },
  );

  const keys = {
    ArrowLeft: () => camera.panBy(KEY_STEP_PX, 0),
    ArrowRight: () => camera.panBy(-KEY_STEP_PX, 0),
    ArrowUp: () => camera.panBy(0, KEY_STEP_PX),
    ArrowDown: () => camera.panBy(0, -KEY_STEP_PX),
    "+": () => camera.zoomBy(1.5),
    "=": () => camera.zoomBy(1.5),
    "-": () => camera.zoomBy(1 / 1.5),
    0: () => camera.zoomBy(0),
  };
  surface.addEventListener("keydown", (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
    on.moved();
  });
}
