// Questions before an action, and news after it.

import { $, fill, holdFocus } from "./dom.js";

const noticeMs = { "": 4000, bad: 15000 };
let timer;

export function notify(text, tone = "") {
  clearTimeout(timer);
  fill($("#notice"), { notice: [text, tone] });
  timer = setTimeout(fill, noticeMs[tone], $("#notice"), { notice: "" });
}

// refresh asks for a new look at the server now.
export const refresh = () => dispatchEvent(new Event("refresh"));

// act tells how a request went, and resolves to whether it succeeded.
export async function act(request, done, failed) {
  const error = await request.then(() => undefined, (e) => e);
  notify(error ? `${failed}: ${error.message}.` : done, error ? "bad" : "");
  refresh();
  return !error;
}

// open shows a dialog until it is closed. The page goes on changing behind it.
export function open(dialog) {
  const restoreFocus = holdFocus();
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      restoreFocus();
      resolve(dialog.returnValue);
    };
  });
}

// ask takes a title, a subject, a text and the words for yes.
export async function ask(question) {
  fill($("#question"), question);
  const answer = await open($("#question"));
  return answer === "yes";
}
