// A chart's form: one key for each answer, and a draft that outlasts a reload or a lapsed sign-in.
"use strict";

function answerByKeys(form) {
  const questions = [...form.querySelectorAll("[data-question]")];
  const inputOf = (question) => question.querySelector("[type=radio]:checked") ?? question.querySelector("input");
  const isAnswered = (question) => question.querySelector(":checked") || (inputOf(question).type !== "radio" && inputOf(question).value.trim());
  const isDone = (question) => isAnswered(question) || question.hasAttribute("data-optional");

  // The last question keeps the focus, so that a second key mends a slip in it.
  function moveOn(question) {
    const next = questions[questions.indexOf(question) + 1];
    if (next) inputOf(next).focus();
  }

  form.addEventListener("keydown", (event) => {
    const question = event.target.closest("[data-question]");
    if (!question || event.ctrlKey || event.metaKey || event.altKey) return;
    const picked = [...question.querySelectorAll("[data-keys]")].find((input) => input.dataset.keys.split(" ").includes(event.key.toLowerCase()));
    if (!picked && event.key !== "Enter") return;
    event.preventDefault();
    // A key that is held down must not answer the next question, or the next chart.
    if (event.repeat) return;
    if (picked) {
      picked.focus();
      if (!picked.checked) picked.click();
      return moveOn(question);
    }
    const left = questions.filter((other) => other !== question && !isDone(other));
    const later = left.find((other) => questions.indexOf(other) > questions.indexOf(question));
    if (left.length && isDone(question)) inputOf(later ?? left[0]).focus();
    else if (isDone(question)) form.requestSubmit(byId("save"));
  });
  // A value and "not documented" exclude each other.
  form.addEventListener("input", ({ target }) => {
    const box = target.closest("[data-question]")?.querySelector("[type=checkbox]");
    if (box === target && box.checked) inputOf(box.closest("[data-question]")).value = "";
    else if (box && box !== target) box.checked = false;
  });
  const first = questions.find((question) => question.matches(":has(.fault)")) ?? questions.find((question) => !isAnswered(question)) ?? questions[0];
  if (first && !form.hasAttribute("data-waits")) inputOf(first).focus();
}

function keepDraft(form) {
  const key = `draft ${form.dataset.draft}`;
  const fields = () => [...form.querySelectorAll("input:not([type=hidden]), textarea")];
  const isTicked = (field) => field.type === "radio" || field.type === "checkbox";
  // By its variable, as an amendment may move a question.
  function nameFor(field) {
    const [kind, place] = field.name.split("-");
    return [kind, place && form.elements[`name-${place}`].value, field.type === "radio" && field.value].join();
  }
  let timer;
  let changes = 0;
  let sending = Promise.resolve();
  let leaving = false;

  async function send() {
    if (leaving) return;
    const sent = changes;
    const body = new URLSearchParams(new FormData(form));
    const reply = await fetch(form.dataset.draft, { method: "POST", body, keepalive: true, redirect: "manual" }).catch(() => null);
    if (!reply?.ok) {
      byId("draft-state").textContent = "The draft is kept in this tab only.";
      if ((await isSignedIn(form)) && body.get("csrf") !== form.elements.csrf.value) await send();
      return;
    }
    const state = await reply.json();
    byId("lapsed")?.remove();
    if (sent === changes) kept.remove(key);
    byId("draft-state").textContent = sent === changes ? "Draft kept." : "";
    Object.assign(byId("warning"), { textContent: state.warning, hidden: !state.warning });
    for (const output of form.querySelectorAll("[data-computed]")) output.value = state.computed[output.dataset.computed] ?? "";
  }

  // Until the server has a change, this tab remembers it.
  function changed() {
    changes++;
    leaving = false;
    const typed = fields().map((field) => [nameFor(field), isTicked(field) ? field.checked : field.value]);
    kept.set(key, { version: form.elements.version.value, typed: Object.fromEntries(typed) });
    byId("draft-state").textContent = "";
    clearTimeout(timer);
    timer = setTimeout(() => (sending = sending.then(send)), 400);
  }

  const unsent = kept.get(key);
  if (unsent) {
    for (const field of fields()) {
      const value = unsent.typed[nameFor(field)];
      if (value !== undefined) field[isTicked(field) ? "checked" : "value"] = value;
    }
    // If the chart has changed meanwhile, saving must still be refused as stale.
    form.elements.version.value = unsent.version;
    changed();
  } else if (form.hasAttribute("data-resumed") && form.querySelector("[data-computed]")) send();
  form.addEventListener("input", changed);
  // A form that is sent carries everything, and the server keeps it as the draft if it is refused.
  document.addEventListener("submit", (event) => {
    if (event.defaultPrevented || event.target !== form) return;
    leaving = true;
    kept.remove(key);
  });
  addEventListener("pagehide", () => kept.get(key) && send());
}

if (byId("chart")) {
  if (byId("chart").dataset.draft) keepDraft(byId("chart"));
  answerByKeys(byId("chart"));
}
