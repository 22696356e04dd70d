// Numbers and times as a person reads them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const oneDecimal = new Intl.NumberFormat("en", { minimumFractionDigits: 1, maximumFractionDigits: 1 });
const twoDigitShare = new Intl.NumberFormat("en", { style: "percent", maximumSignificantDigits: 2 });
const timeOfDay = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" });

export const NONE = "–";

export const figure = (value) => (value >= 100 ? whole : threeDigits).format(value);

/** Requests/s for a column, where the decimal points should line up. */
export function rate(value) {
  if (value === 0) return "0";
  if (value < 0.001) return "<0.001";
  return value < 0.1 ? value.toFixed(3) : oneDecimal.format(value);
}

/** A share. It reads 0% or 100% only if that is what it is. */
export function percent(share) {
  if (share > 1e-9 && share < 0.005) return "<1%";
  if (share < 1 - 1e-9 && share >= 0.995) return ">99%";
  return `${whole.format(Math.abs(100 * share))}%`;
}

export const gapPercent = (gap) => (gap > 0 && gap < 1e-8 ? "<0.000001%" : twoDigitShare.format(Math.max(gap, 0)));

export const counted = (count, noun) => `${whole.format(count)} ${noun}${count === 1 ? "" : "s"}`;

export const clock = (epochSeconds) => timeOfDay.format(1000 * epochSeconds);

/** A length of time, as a number and its unit. */
export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return [whole.format(Math.floor(seconds / size)), unit];
}

export const solveTime = (seconds) => (seconds < 1 ? `${figure(1000 * seconds)}\u00a0ms` : `${figure(seconds)}\u00a0s`);

export const watts = (value) => (value >= 1e4 ? [figure(value / 1000), "kW"] : [figure(value), "W"]);

/** How `value` compares with `baseline`, such as "36% less than". */
export function compared(value, baseline) {
  const change = baseline > 0 ? value / baseline - 1 : 0;
  if (Math.abs(change) < 0.005) return "about the same as";
  return `${percent(Math.abs(change))} ${change < 0 ? "less" : "more"} than`;
}
