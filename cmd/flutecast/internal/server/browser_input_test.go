package server

import "encoding/json"

// What a person does, as real input events.

func (b *browser) press(key string, commands ...string) {
	event := params{"key": key, "code": key, "windowsVirtualKeyCode": map[string]int{"Tab": 9, "Enter": 13, "Escape": 27, "ArrowDown": 40}[key], "commands": append([]string{}, commands...)}
	if event["type"] = "rawKeyDown"; key == "Enter" {
		event["type"], event["text"] = "keyDown", "\r"
	}
	b.call("Input.dispatchKeyEvent", event, nil)
	b.call("Input.dispatchKeyEvent", params{"type": "keyUp", "key": key}, nil)
}

// tabTo presses Tab until the control with that label has the focus.
func (b *browser) tabTo(label string) {
	b.t.Helper()
	const labelOf = `const labelOf = (e) => (e.ariaLabel ?? (e.labels?.[0] ?? e).innerText).trim(), controls = "a, button, input, select, summary"; `
	matches := `((e) => e.matches(controls) && e.getClientRects().length > 0 && labelOf(e).startsWith(` + literal(label) + `))`
	b.until(`(() => { ` + labelOf + `return [...document.querySelectorAll(controls)].some` + matches + ` })()`)
	for range 150 {
		if b.run(labelOf+`String(`+matches+`(document.activeElement))`) == "true" {
			return
		}
		b.press("Tab")
	}
	b.t.Fatalf("the keyboard does not reach %q", label)
}

// use presses a button, or follows a link.
func (b *browser) use(label string) {
	b.t.Helper()
	b.tabTo(label)
	b.press("Enter")
}

// enter replaces a field's text.
func (b *browser) enter(label, text string) {
	b.t.Helper()
	b.tabTo(label)
	b.press("a", "selectAll")
	b.call("Input.insertText", params{"text": text}, nil)
}

func (b *browser) signIn(token string) {
	b.t.Helper()
	b.enter("Token", token)
	b.press("Enter")
}

// choose answers the file chooser that a button opens.
func (b *browser) choose(label string, paths ...string) {
	b.t.Helper()
	b.use(label)
	var chooser struct{ BackendNodeID int }
	must(b.t, json.Unmarshal(b.await(-1, "Page.fileChooserOpened"), &chooser))
	b.call("DOM.setFileInputFiles", params{"backendNodeId": chooser.BackendNodeID, "files": paths}, nil)
}

func (b *browser) drop(paths ...string) {
	for _, step := range []string{"dragEnter", "dragOver", "drop"} {
		b.call("Input.dispatchDragEvent", params{"type": step, "x": 300, "y": 300, "data": params{"items": []params{}, "files": paths, "dragOperationsMask": 1}}, nil)
	}
}

// copied presses a button, and returns what can then be pasted.
func (b *browser) copied(label string) string {
	b.t.Helper()
	b.run(`window.told = false; new MutationObserver(() => told ||= text("#notice").includes("is copied")).observe($("#notice"), {subtree: true, childList: true})`)
	b.use(label)
	b.until(`told`)
	b.run(`document.body.appendChild(document.createElement("textarea")).focus()`)
	b.press("v", "paste")
	b.until(`$("textarea").value`)
	return b.run(`const area = $("textarea"); area.remove(); area.value`)
}
