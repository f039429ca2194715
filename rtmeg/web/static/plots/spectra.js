// Power spectra on a decibel axis.

import { number, roundUp, unitFor } from "../format.js";
import { GRID, label, line, prepare } from "./canvas.js";

const [LEFT, TOP, RIGHT, BOTTOM] = [34, 34, 12, 18];
const REFERENCES = new Map([["A*m", 1e-9]]);
const DEPTH_DB = 100;

/** `curves` are {name, trace, colour}, whose spectra have one unit. */
export function drawSpectra(canvas, curves) {
  const units = curves[0].trace.spectrum_rows.map((row) => curves[0].trace.units[row]);
  const [unit, size] = unitFor(REFERENCES.get(units[0]) ?? 0, units[0]);
  const title = `dB re 1 ${unit ? `(${unit})²` : ""}/Hz, mean of ${units.length}`;
  const { pen, width, height } = prepare(canvas, `${curves.map((c) => c.name).join(" and ")}: ${title}`);
  const levels = curves.map(({ trace }) => trace.spectrum_db.slice(1).map((db) => db - 20 * Math.log10(size)));
  const top = 10 * Math.ceil(Math.max(...levels.flat()) / 10);
  const bottom = Math.max(top - DEPTH_DB, Math.min(top - 20, 10 * Math.floor(Math.min(...levels.flat()) / 10)));
  const widest = Math.max(...curves.map(({ trace }) => trace.step_hz * (trace.spectrum_db.length - 1)));
  if (!(widest > 0)) return;
  const x = (hz) => LEFT + (hz / widest) * (width - LEFT - RIGHT);
  const y = (db) => TOP + ((top - Math.max(db, bottom)) / (top - bottom)) * (height - TOP - BOTTOM);

  for (let db = top; db >= bottom; db -= top - bottom > 60 ? 20 : 10) {
    line(pen, [[LEFT, y(db)], [x(widest), y(db)]], GRID);
    label(pen, number(db), LEFT - 5, y(db), { align: "right" });
  }
  for (let hz = 0, step = roundUp(widest / 5.5); hz < widest - step / 2; hz += step) {
    line(pen, [[x(hz), TOP], [x(hz), y(bottom)]], GRID);
    label(pen, number(hz), x(hz), height - 8, { align: "center" });
  }
  label(pen, `${number(widest)} Hz`, width - 4, height - 8, { align: "right" });
  label(pen, title, 10, 7, { room: width - 20 });
  curves.forEach(({ name, trace, colour }, index) => {
    line(pen, levels[index].map((db, bin) => [x((bin + 1) * trace.step_hz), y(db)]), colour, 1.5);
    label(pen, `— ${name}`, LEFT + 80 * index, 22, { colour, bold: true, room: index ? 130 : 76 });
  });
}
