// Numbers with their units.

const PREFIXES = [["f", 1e-15], ["p", 1e-12], ["n", 1e-9], ["µ", 1e-6], ["m", 1e-3], ["", 1]];
const FAMILIES = new Map([
  ["T", PREFIXES.map(([prefix, size]) => [`${prefix}T`, size])],
  ["T/m", PREFIXES.map(([prefix, size]) => [`${prefix}T/cm`, size * 100])],
  ["A*m", PREFIXES.map(([prefix, size]) => [`${prefix}A·m`, size])],
  ["V", PREFIXES.map(([prefix, size]) => [`${prefix}V`, size])],
]);

export function number(value) {
  const size = Math.abs(value);
  const plain = size === 0 || (size >= 1e-3 && size < 1e6);
  const text = plain ? String(Number(value.toPrecision(3))) : value.toExponential(0);
  return text.replace(/^-/, "−");
}

/** The [label, size in SI units] in which `value` reads best. */
export function unitFor(value, unit) {
  const squared = /^\((.+)\)\^2$/.exec(unit);
  if (squared) {
    const [label, size] = unitFor(Math.sqrt(Math.abs(value)), squared[1]);
    return [`(${label})²`, size ** 2];
  }
  const family = FAMILIES.get(unit) ?? [[unit, 1]];
  return family.findLast(([, size]) => Math.abs(value) >= 0.999 * size) ?? family[0];
}

export function quantity(value, unit) {
  const [label, size] = unitFor(value, unit);
  return `${number(value / size)} ${label}`.trim();
}

/** The least of `steps`, times any power of ten, that holds `value`. */
export function roundUp(value, steps = [1, 2, 5, 10]) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * steps.find((step) => step * power >= value * (1 - 1e-9));
}

export function duration(seconds) {
  if (Math.abs(seconds) >= 1) return `${seconds.toFixed(1)} s`;
  return `${(1e3 * seconds).toFixed(Math.abs(seconds) < 0.01 ? 1 : 0)} ms`;
}
