// Following the coordinator: the small overview every second, and the network only when its edition changes.

import { PICTURE_FORMAT } from "dashboard/network.js";

const POLL_MS = 1000;
const OVERVIEW_PATIENCE_MS = 5000;
const NETWORK_PATIENCE_MS = 60000;
const TOKEN_KEY = "fogward-token";

class TokenNeeded extends Error {}

/** `on` has update(overview, picture), lost(reason) and locked(whether a token was refused). */
export class Feed {
  #token = remembered((storage) => storage.getItem(TOKEN_KEY));
  #edition = null;
  #picture = null;
  #locked = false;
  #timer = null; // null while a poll is under way
  #on;

  constructor(on) {
    this.#on = on;
    document.addEventListener("visibilitychange", () => this.#timer !== null && this.#poll());
    this.#poll();
  }

  /** The token travels only in a header, and is kept only for this tab. */
  unlock(token) {
    if (!this.#locked) return;
    if (!/^[ -~]+$/.test(token)) return this.#on.locked(true); // no header could carry it
    [this.#token, this.#locked] = [token, false];
    remembered((storage) => storage.setItem(TOKEN_KEY, token));
    this.#poll();
  }

  async #poll() {
    clearTimeout(this.#timer);
    this.#timer = null;
    let overview = null;
    try {
      if (!document.hidden || !this.#picture) overview = await this.#read();
    } catch (error) {
      if (error instanceof TokenNeeded) return this.#lock();
      this.#on.lost(error.name === "Error" ? error.message : "The coordinator does not answer");
    }
    this.#timer = setTimeout(() => this.#poll(), POLL_MS);
    if (overview) this.#on.update(overview, this.#picture);
  }

  async #read() {
    const overview = await this.#get("v1/overview", OVERVIEW_PATIENCE_MS);
    if (overview.edition !== this.#edition) {
      const picture = await this.#get("v1/network", NETWORK_PATIENCE_MS);
      if (picture.format !== PICTURE_FORMAT) throw new Error("The coordinator was upgraded; reload this page");
      [this.#picture, this.#edition] = [picture, overview.edition];
    }
    return overview;
  }

  async #get(path, patienceMs) {
    const headers = this.#token ? { Authorization: `Bearer ${this.#token}` } : {};
    // Relative, to work under a proxy's prefix, and without the user and password that the address may hold.
    const url = new URL(path, location.origin + location.pathname);
    const response = await fetch(url, { headers, signal: AbortSignal.timeout(patienceMs) });
    if (response.status === 401) throw new TokenNeeded();
    if (!response.ok) throw new Error(`The coordinator’s address answers with status ${response.status}`);
    return response.json();
  }

  #lock() {
    const refused = Boolean(this.#token);
    [this.#token, this.#locked] = [null, true];
    remembered((storage) => storage.removeItem(TOKEN_KEY));
    this.#on.locked(refused);
  }
}

/** Where a browser forbids storage, the token is simply asked for again after a reload. */
function remembered(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}
