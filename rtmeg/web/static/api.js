// Requests to the service, and the question for its token.

import { el } from "./dom.js";

const KEY = "rtmeg-token";
const READ_MS = 8000;
const CHANGE_MS = 120000; // a new region needs its lead field

/** The service answered, and said no. */
export class Refusal extends Error {
  constructor(status, problem) {
    super(problem?.detail ?? `The service answered with status ${status}.`);
    this.status = status;
    this.field = problem?.field ?? null;
  }
}

/** Sent with every request. */
export const extraHeaders = {};

let question = null;

function askForToken(wrong) {
  question ??= new Promise((resolve) => {
    const input = el("input", {
      type: "password", required: true, pattern: "[ -~]+", "aria-label": "Token",
    });
    const form = el(
      "form", { method: "dialog" },
      el("h2", {}, "This service needs its token"),
      el("p", { className: "muted" }, "It is control.token in the config, or RTMEG_TOKEN."),
      input,
      el("output", { className: "error" }, wrong ? "That token was refused." : ""),
      el("button", { className: "primary" }, "Connect"),
    );
    const dialog = el("dialog", { className: "card" }, form);
    form.onsubmit = () => sessionStorage.setItem(KEY, input.value.trim());
    dialog.onclose = () => {
      dialog.remove();
      question = null;
      resolve();
    };
    document.body.append(dialog);
    dialog.showModal();
  });
  return question;
}

/** The response to a request with this text as its body. It waits for a token if one is needed. */
export async function send(method, path, body, ending) {
  for (;;) {
    const token = sessionStorage.getItem(KEY);
    const headers = { ...extraHeaders, ...(body === undefined ? {} : { "Content-Type": "application/json" }) };
    if (token) headers.Authorization = `Bearer ${token}`;
    const signal = ending ?? AbortSignal.timeout(method === "GET" ? READ_MS : CHANGE_MS);
    const response = await fetch(path, { method, headers, body, signal, cache: "no-store" });
    if (response.status !== 401) return response;
    if (token === sessionStorage.getItem(KEY)) await askForToken(Boolean(token));
  }
}

async function call(method, path, body) {
  const response = await send(method, path, body && JSON.stringify(body));
  if (response.ok) return response.json();
  throw new Refusal(response.status, await response.json().catch(() => null));
}

export const get = (path) => call("GET", path);
export const post = (path, body) => call("POST", `/v1/${path}`, body);

/** Asks the operator first if the change would discard a baseline or a model. */
export async function patch(changes) {
  try {
    return await call("PATCH", "/v1/config?discard=false", changes);
  } catch (error) {
    if (error.field !== "discard") throw error;
    if (!confirm(`${error.message.replace("discard: this", "This")} Go on?`)) {
      throw new Refusal(409, { detail: "Nothing was changed." });
    }
    return call("PATCH", "/v1/config?discard=true", changes);
  }
}
