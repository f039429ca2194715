// What all plots share.

export const INK = "#1b2733";
export const MUTED = "#566575";
export const GRID = "#e6ebf0";
export const COLOURS = { before: "#c2410c", after: "#0b6bcb", sources: "#0f766e", features: "#6d3fc0" };

/** Clear the canvas, size it for the screen, and describe it for screen readers. */
export function prepare(canvas, description) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const ratio = window.devicePixelRatio;
  const [columns, rows] = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== columns || canvas.height !== rows) [canvas.width, canvas.height] = [columns, rows];
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.textBaseline = "middle";
  pen.lineJoin = "round";
  canvas.setAttribute("aria-label", description);
  return { pen, width, height };
}

/** Text that is longer than `room` pixels ends in an ellipsis. */
export function label(pen, text, x, y, { align = "left", colour = MUTED, bold = false, room } = {}) {
  pen.font = `${bold ? 600 : 400} 11px system-ui, sans-serif`;
  pen.textAlign = align;
  pen.fillStyle = colour;
  let shown = text;
  for (let keep = Math.min(text.length, 80); keep && pen.measureText(shown).width > room; keep -= 1) {
    shown = `${text.slice(0, keep - 1)}…`;
  }
  pen.fillText(shown, x, y);
}

export function line(pen, points, colour, width = 1) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.stroke();
}

export function placeholder(canvas, text) {
  const { pen, width, height } = prepare(canvas, text);
  label(pen, text, width / 2, height / 2, { align: "center" });
}
