// The dialog that starts a broadcast, or changes one.

import { $, fill } from "./dom.js";
import { notify, open, refresh } from "./feedback.js";
import * as xmb from "./xmb.js";

const dialog = $("#settings");
const form = $("form", dialog);
const fields = form.elements;

for (let level = 15; level >= 1; level--) {
  fields.priority.add(new Option(`Level ${level}${{ 1: ", the most urgent", 15: ", just above ordinary" }[level] ?? ""}`, level));
}
$(".close", dialog).onclick = () => dialog.close();

export function startBroadcast() {
  edit({ title: "Start a broadcast", submit: "Start" }, { ...xmb.unset, follow: true }, true, async (wanted) => {
    location.hash = `#/broadcasts/${await xmb.start(fields.title.value.trim(), wanted)}`;
  });
}

export async function changeBroadcast(session) {
  const old = await xmb.settingsOf(session).catch((error) => notify(`The settings could not be read: ${error.message}.`, "bad"));
  if (!old || dialog.open) return;
  edit({ title: "Rate and priority", submit: "Save" }, old, false, async (wanted) => {
    await xmb.change(session, old, wanted);
    notify("The new settings are in force.");
    refresh();
  });
}

// edit keeps the dialog open, with the server's reason, if save fails.
function edit(words, settings, withName, save) {
  fill(dialog, { ...words, error: "" });
  $("#name-field").hidden = fields.title.disabled = !withName;
  fields.title.value = "";
  fields.rate.value = settings.rate || "";
  fields.follow.checked = settings.follow;
  fields.priority.value = settings.priority;
  fields.priority.options[0].disabled = Boolean(settings.needsPriority);
  fields.repeat.checked = settings.repeat;
  let saving = false;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (saving) return;
    saving = true;
    try {
      await save({ rate: Number(fields.rate.value), follow: fields.follow.checked, priority: Number(fields.priority.value), repeat: fields.repeat.checked });
      dialog.close();
    } catch (error) {
      const text = `That did not work: ${error.message}.`;
      if (dialog.open) fill(dialog, { error: text });
      else notify(text, "bad");
    }
    saving = false;
  };
  open(dialog);
}
