// Pause, resume, override and purge: the buttons, and the dialogs that confirm them.

import { el } from "./dom.js";
import { id } from "./parts.js";
import { ask } from "./server.js";
import * as words from "./words.js";

const dialog = document.querySelector("dialog");
const UNITS = { minutes: 60, hours: 3600, days: 86400, seconds: 1 };
const HINTS = { rate: "such as 100/10s", weight: "1", timezone: "UTC", algorithm: "token_bucket" };

export function buttons(bucket) {
  // One key for both, so that the focus stays put as Pause turns into Resume.
  const button = (text, open, key = text) => el("button", { type: "button", "data-key": key, onclick: () => open(bucket) }, text);
  const isOwn = !(bucket.shared && bucket.tenant); // a shared bucket is steered from its own page
  const isSetHere = bucket.source === "set_limits" || (!bucket.tenant && bucket.source === "set_limits for all");
  return el(
    "div",
    { class: "buttons" },
    isOwn && (bucket.paused ? button("Resume", resume, "Pause") : button("Pause", pause)),
    isOwn && button("Override", override),
    isOwn && isSetHere && button("Remove override", clear),
    button("Purge", purge),
  );
}

function pause(bucket) {
  const body = [el("p", null, "No task starts during the pause, and none is lost. Running tasks finish."), durationField("until resumed")];
  confirm(bucket, "pause", "Pause", body, (form) => ({ duration: duration(form) }));
}

function resume(bucket) {
  confirm(bucket, "resume", "Resume", el("p", null, words.pause(bucket), " Waiting tasks will start again, within their limits."));
}

function override(bucket) {
  const before = bucket.limits ?? {};
  const field = ([name, title]) =>
    el("label", null, title, el("input", { name, value: before[name], placeholder: HINTS[name] ?? "none", autocomplete: "off" }));
  const body = [
    el("p", null, "These are the limits in force. What you save replaces them all, so an emptied field lifts that limit."),
    el("div", { class: "fields" }, Object.entries(words.LIMIT_NAMES).map(field)),
    durationField("until removed"),
  ];
  confirm(bucket, "override", "Override", body, (form) => {
    const limits = { ...before };
    for (const name of Object.keys(words.LIMIT_NAMES)) {
      const text = form.elements[name].value.trim();
      // An untouched number goes back as a number: as text, 1.125 would be ambiguous.
      if (text !== String(before[name] ?? "")) limits[name] = text || null;
    }
    return { limits, duration: duration(form) };
  });
}

function clear(bucket) {
  confirm(bucket, "clear", "Remove override", el("p", null, `The limits that an operator set, ${words.limits(bucket.limits)}, will end.`));
}

function purge(bucket) {
  const warning = `Every waiting task is revoked, and will never run. There ${bucket.waiting === 1 ? "is" : "are"} ${words.count(bucket.waiting)} now. This cannot be undone.`;
  confirm(bucket, "purge", "Purge", el("p", null, warning));
}

function durationField(ifEmpty) {
  const amount = el("input", { name: "amount", type: "number", min: 0, step: "any", placeholder: ifEmpty });
  const unit = el("select", { name: "unit" }, Object.keys(UNITS).map((name) => el("option", null, name)));
  return el("div", { class: "fields duration" }, el("label", null, "For how long", amount), el("label", null, "Unit", unit));
}

function duration({ elements: { amount, unit } }) {
  return amount.value === "" ? null : amount.valueAsNumber * UNITS[unit.value];
}

function confirm(bucket, change, verb, body, optionsIn = () => ({})) {
  const whom = bucket.tenant ? ["Tenant ", el("b", null, id(bucket.tenant.label))] : el("b", null, "All tenants");
  const failure = el("p", { class: "callout bad", role: "alert" });
  const submit = el("button", { class: change === "purge" ? "danger" : "primary" }, verb);
  const form = el(
    "form",
    null,
    el("h2", { id: "dialog-title" }, verb),
    el("p", { class: "whom" }, whom, " of throttle ", el("b", null, id(bucket.throttle.label))),
    body,
    failure,
    el("div", { class: "buttons" }, el("button", { type: "button", onclick: () => dialog.close() }, "Cancel"), submit),
  );
  const target = `throttle=${bucket.throttle.key}&${bucket.tenant ? `tenant=${bucket.tenant.key}` : "all=true"}`;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    try {
      const { done } = await ask(`${change}?${target}`, optionsIn(form));
      if (form.isConnected) dialog.close();
      dispatchEvent(new CustomEvent("changed", { detail: done }));
    } catch (error) {
      failure.textContent = error.message;
    } finally {
      form.ariaBusy = "false";
    }
  };
  dialog.replaceChildren(form);
  dialog.showModal();
}
