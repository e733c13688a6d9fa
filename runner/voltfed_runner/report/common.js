// What all parts of the page use. Users' names reach the page only as text: through `make`, or
// through `plain` where Plotly draws them.

const INK = "#1d2733", GREY = "#8a94a0", RED = "#c62f2f";
const COLOURS = ["#1f66b3", "#d9791a", "#2a8a5c", "#8e55b5", "#17a2b0", "#c9508f", "#8c6239", "#9aa312"];
const UNKNOWN = -(2 ** 30);

const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, k) => k);
const plain = (name) => name.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function figure(value) {
  if (value == null || Number.isNaN(value)) return "";
  if (Math.abs(value) < 1e-6) return "0";
  const digits = Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
  return value.toLocaleString("en-US", digits);
}

async function inflated(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// Undoes `_packed` in frames.py. Returns an array of values for each frame.
async function unpacked({ shape: [frames, width], resolution, bytes }) {
  const planes = await inflated(bytes), size = frames * width, whole = new Int32Array(width);
  return range(frames).map((frame) => {
    const values = new Float64Array(width);
    for (let k = 0, at = frame * width; k < width; k++, at++) {
      whole[k] += planes[at] | (planes[at + size] << 8) | (planes[at + 2 * size] << 16) | (planes[at + 3 * size] << 24);
      values[k] = whole[k] === UNKNOWN ? NaN : whole[k] * resolution;
    }
    return values;
  });
}

// A user's zoom outlasts each drawing that has the same `uirevision`.
function draw(element, traces, layout, config) {
  const common = {
    margin: { l: 60, r: 10, t: 28, b: 42 },
    font: { family: "system-ui, Helvetica, Arial, sans-serif", size: 12, color: INK },
    colorway: COLOURS,
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    uirevision: 1,
  };
  const buttons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  const options = { responsive: true, displaylogo: false, modeBarButtons: buttons, ...config };
  return Plotly.react(element, traces, { ...common, ...layout }, options);
}
