// Renders /openapi.json, and sends requests from it.

import { get, send } from "./api.js";
import { $, el } from "./dom.js";

const TONES = { get: "good", post: "warn", patch: "warn" };
const BOUNDS = { minimum: "≥", exclusiveMinimum: ">", maximum: "≤", exclusiveMaximum: "<" };

const joined = (parts, separator) => parts.flatMap((part, index) => (index ? [separator, ...part] : part));
const prose = (text = "") => text.split("`").map((part, index) => (index % 2 ? el("code", {}, part) : part));
const content = (holder) => Object.values(holder?.content ?? {})[0]?.schema;

/** A schema in a few words, with links to those that it names. */
function typeOf(schema = {}) {
  if (schema.$ref) {
    const name = schema.$ref.split("/").at(-1);
    const onclick = () => (document.getElementById(`schema-${name}`).open = true);
    return [el("a", { href: `#schema-${name}`, onclick }, name)];
  }
  const union = schema.anyOf ?? schema.oneOf;
  if (union) return joined(union.map(typeOf), " | ");
  if (schema.enum || "const" in schema) {
    return [(schema.enum ?? [schema.const]).map((value) => JSON.stringify(value)).join(" | ")];
  }
  if (schema.prefixItems) return ["[", ...joined(schema.prefixItems.map((item) => [item.type]), ", "), "]"];
  if (schema.items) return ["list of ", ...typeOf(schema.items)];
  const values = Object.values(schema.patternProperties ?? {})[0] ?? schema.additionalProperties;
  if (typeof values === "object") return ["names to ", ...typeOf(values)];
  const bounds = Object.entries(BOUNDS).filter(([key]) => key in schema);
  return [[schema.type ?? "", ...bounds.map(([key, sign]) => `${sign}\u00a0${schema[key]}`)].join(" ")];
}

function table(headings, rows) {
  const row = (tag, cells) => el("tr", {}, ...cells.map((cell) => el(tag, {}, ...[cell].flat())));
  return el("table", {}, row("th", headings), ...rows.map((cells) => row("td", cells)));
}

function example(schema, schemas) {
  if (schema.examples) return schema.examples[0];
  if (schema.$ref) return example(schemas[schema.$ref.split("/").at(-1)], schemas);
  if (schema.anyOf) return example(schema.anyOf[0], schemas);
  if (!schema.properties) return schema.type === "string" ? "example" : (schema.default ?? null);
  return Object.fromEntries(Object.entries(schema.properties).map(([key, each]) => [key, example(each, schemas)]));
}

function trial(method, path, { parameters = [], requestBody }, schemas) {
  const inputs = parameters.map((p) => el("input", { required: Boolean(p.required), "aria-label": p.name }));
  const rows = parameters.map((p, index) => [el("code", {}, p.name), p.in, typeOf(p.schema), inputs[index]]);
  const schema = content(requestBody);
  const body = schema && el("textarea", { rows: 5, "aria-label": "Body", spellcheck: false });
  if (body) body.value = JSON.stringify(example(schema, schemas), null, 2);
  const [outcome, reply] = [el("output"), el("pre")];

  const onsubmit = async (event) => {
    event.preventDefault();
    const query = new URLSearchParams();
    let target = path;
    parameters.forEach(({ name, in: place }, index) => {
      const { value } = inputs[index];
      if (place === "path") target = target.replace(`{${name}}`, encodeURIComponent(value));
      else if (value) query.append(name, value);
    });
    try {
      const response = await send(method, query.size ? `${target}?${query}` : target, body?.value.trim() || undefined);
      const [text, json] = [await response.text(), response.headers.get("content-type")?.includes("json")];
      outcome.className = response.ok ? "" : "error";
      outcome.textContent = `${response.status} ${response.statusText}`;
      reply.textContent = json ? JSON.stringify(JSON.parse(text), null, 2) : text;
    } catch {
      outcome.className = "error";
      outcome.textContent = "The service did not answer.";
      reply.textContent = "";
    }
  };
  return el(
    "form", { onsubmit },
    ...(rows.length ? [table(["Parameter", "In", "Type", "Value"], rows)] : []),
    ...(body ? [el("p", {}, "Body: ", ...typeOf(schema)), body] : []),
    el("button", { className: "primary" }, "Send"), outcome, reply,
  );
}

function route(path, method, operation, schemas) {
  const responses = Object.entries(operation.responses).map(([code, each]) => [
    code, each.description, typeOf(content(each)),
  ]);
  return el(
    "details", { className: "card" },
    el(
      "summary", {},
      el("span", { className: `pill ${TONES[method] ?? ""}` }, method.toUpperCase()), " ",
      el("code", {}, path), " ",
      el("span", { className: "muted" }, ...prose(operation.description ?? operation.summary)),
    ),
    table(["Status", "Meaning", "Reply"], responses),
    trial(method.toUpperCase(), path, operation, schemas),
  );
}

function model(name, { description, properties = {}, required = [] }) {
  const rows = Object.entries(properties).map(([key, each]) => [
    el("code", {}, key),
    typeOf(each),
    required.includes(key) ? "required" : each.$ref ? "" : (JSON.stringify(each.default) ?? ""),
    prose(each.description),
  ]);
  return el(
    "details", { className: "card", id: `schema-${name}` },
    el("summary", {}, el("strong", {}, name), " ", el("span", { className: "muted" }, ...prose(description))),
    table(["Key", "Type", "Default", "Meaning"], rows),
  );
}

try {
  const { info, paths, components: { schemas } } = await get("/openapi.json");
  $("#message").textContent = `version ${info.version}`;
  for (const [path, operations] of Object.entries(paths)) {
    $("#routes").append(...Object.entries(operations).map(([method, each]) => route(path, method, each, schemas)));
  }
  $("#schemas").append(...Object.entries(schemas).map(([name, schema]) => model(name, schema)));
} catch (error) {
  $("#message").textContent = `The description could not be loaded: ${error.message}`;
}
