// Light or dark: as the system has it, until a person chooses. Paper is always light.

const root = document.documentElement;
const system = matchMedia("(prefers-color-scheme: dark)");
const listeners = [];
let overridden = false;

const wanted = () => (system.matches !== overridden ? "dark" : "light");

function apply(theme) {
  root.dataset.theme = theme;
  for (const listener of listeners) listener();
}

export function startTheme() {
  apply(wanted());
  system.addEventListener("change", () => {
    overridden = false;
    apply(wanted());
  });
  addEventListener("beforeprint", () => apply("light"));
  addEventListener("afterprint", () => apply(wanted()));
}

export function switchTheme() {
  overridden = !overridden;
  apply(wanted());
}

export const onThemeChange = (listener) => listeners.push(listener);

/** A quick look-up of theme.css's colours by name, for a canvas, which cannot read them itself. */
export function themeColours() {
  const [style, known] = [getComputedStyle(root), {}];
  return (name) => (known[name] ??= style.getPropertyValue(`--${name}`));
}
