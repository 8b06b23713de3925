// Files and folders that are chosen or dropped. A folder keeps its name and its subfolders.

import { $ } from "./dom.js";
import { notify } from "./feedback.js";
import { hasEnded } from "./format.js";
import { upload } from "./upload.js";

let shown;

export function showPicker(session) {
  shown = session;
  $("#drop").hidden = !session.push_url;
  $("#pulled").hidden = Boolean(session.push_url);
}

const target = () => !$("main").hidden && !$("#broadcast").hidden && shown.push_url && !hasEnded(shown) && shown;

function take(session, items) {
  if (items.length === 0) notify("That folder holds no files.", "bad");
  else upload(session, items);
}

for (const [button, input] of [[$("#choose-files"), $("#files-input")], [$("#choose-folder"), $("#folder-input")]]) {
  button.onclick = () => input.click();
  input.onchange = () => {
    take(shown, [...input.files].map((file) => ({ path: file.webkitRelativePath || file.name, file })));
    input.value = "";
  };
}

// walk adds the files below an entry. One that cannot be read has an error in place of the file.
async function walk(entry, items) {
  const path = entry.fullPath.slice(1);
  try {
    if (entry.isFile) {
      items.push({ path, file: await new Promise((resolve, reject) => entry.file(resolve, reject)) });
      return;
    }
    const reader = entry.createReader();
    for (let more = true; more; ) {
      const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject)); // about a hundred at a time
      await Promise.all(batch.map((child) => walk(child, items)));
      more = batch.length > 0;
    }
  } catch (error) {
    items.push({ path, error: `The browser cannot read it: ${error.message}` });
  }
}

const hasFiles = (event) => event.dataTransfer.types.includes("Files");

// The whole page takes drops, or a near miss would open the file in its place.
addEventListener("dragover", (event) => {
  if (!hasFiles(event)) return;
  event.preventDefault();
  document.body.classList.add("dragging");
});
addEventListener("dragleave", () => document.body.classList.remove("dragging"));
addEventListener("drop", async (event) => {
  if (!hasFiles(event)) return;
  event.preventDefault();
  document.body.classList.remove("dragging");
  const session = target();
  if (!session) return notify("Open a broadcast that takes files, and drop them there.", "bad");
  const items = [];
  const walks = [...event.dataTransfer.items].filter((item) => item.kind === "file").map((item) => {
    const entry = item.webkitGetAsEntry();
    const file = item.getAsFile(); // an attachment, say, is on no disk
    return entry ? walk(entry, items) : file && items.push({ path: file.name, file });
  });
  await Promise.all(walks);
  take(session, items.sort((a, b) => (a.path < b.path ? -1 : 1)));
});
