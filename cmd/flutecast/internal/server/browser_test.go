package server

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

// insecureHost leads to loopback, but a browser trusts it as little as any plain HTTP server on a network.
const insecureHost = "console.test"

// browser drives headless Chromium through the DevTools protocol, on a pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	pipe     *os.File
	replies  *bufio.Reader
	id       int
	session  string
	events   map[string]json.RawMessage // the last of each name that nobody has waited for
	// complaints holds uncaught exceptions, and what the content policy blocked.
	complaints []string
}

func newBrowser(t *testing.T) *browser {
	t.Helper()
	chromium := testenv.Tool(t, "chromium")
	profile, err := os.MkdirTemp("", "chromium") //nolint:usetesting // its helper processes may still write while it is removed
	must(t, err)
	args := []string{
		"--headless", "--remote-debugging-pipe", "--user-data-dir=" + profile, "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--hide-scrollbars",
		"--host-resolver-rules=MAP " + insecureHost + " 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it does not start as root otherwise
	}
	theirIn, commands, err := os.Pipe()
	must(t, err)
	replies, theirOut, err := os.Pipe()
	must(t, err)
	cmd := exec.Command(chromium, args...)
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	must(t, cmd.Start())
	theirIn.Close()
	theirOut.Close()
	t.Cleanup(func() {
		commands.Close() // it exits at the end of its input
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
		replies.Close()
		os.RemoveAll(profile)
	})

	b := &browser{t: t, commands: commands, pipe: replies, replies: bufio.NewReader(replies), events: map[string]json.RawMessage{}}
	var page struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &page)
	b.call("Target.attachToTarget", params{"targetId": page.TargetID, "flatten": true}, &page)
	b.session = page.SessionID
	for _, domain := range []string{"Page", "Runtime", "Log"} {
		b.call(domain+".enable", nil, nil)
	}
	b.call("Emulation.setFocusEmulationEnabled", params{"enabled": true}, nil)
	b.call("Page.setInterceptFileChooserDialog", params{"enabled": true}, nil)
	b.resize(1180, 860)
	t.Cleanup(func() {
		if len(b.complaints) > 0 {
			t.Errorf("the browser complained: %v", b.complaints)
		}
	})
	return b
}

type params map[string]any

func (b *browser) send(method string, p params) int {
	b.id++
	message, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Method  string `json:"method"`
		Params  params `json:"params,omitempty"`
		Session string `json:"sessionId,omitempty"`
	}{b.id, method, p, b.session})
	must(b.t, err)
	_, err = b.commands.Write(append(message, 0))
	must(b.t, err)
	return b.id
}

// await reads until the reply with that ID or the event of that name.
func (b *browser) await(id int, event string) json.RawMessage {
	b.t.Helper()
	must(b.t, b.pipe.SetReadDeadline(time.Now().Add(2*time.Minute)))
	for {
		if came, ok := b.events[event]; ok {
			delete(b.events, event)
			return came
		}
		raw, err := b.replies.ReadBytes(0)
		must(b.t, err)
		var m struct {
			ID                    int
			Method                string
			Params, Result, Error json.RawMessage
		}
		must(b.t, json.Unmarshal(raw[:len(raw)-1], &m))
		switch {
		case m.Error != nil:
			b.t.Fatalf("chromium: %s", m.Error)
		case m.ID == id:
			return m.Result
		case m.Method == "Runtime.exceptionThrown", m.Method == "Page.javascriptDialogOpening",
			m.Method == "Log.entryAdded" && strings.Contains(string(m.Params), `"security"`):
			b.complaints = append(b.complaints, string(m.Params))
		case m.Method != "":
			b.events[m.Method] = m.Params
		}
	}
}

func (b *browser) call(method string, p params, result any) {
	b.t.Helper()
	if raw := b.await(b.send(method, p), ""); result != nil {
		must(b.t, json.Unmarshal(raw, result))
	}
}

func (b *browser) open(url string) {
	delete(b.events, "Page.loadEventFired")
	b.send("Page.navigate", params{"url": url})
	b.await(-1, "Page.loadEventFired")
}

// run evaluates JavaScript in the page, and returns its result if that is a string.
// It may use $, and text, which gives what a person sees of an element.
func (b *browser) run(script string) string {
	b.t.Helper()
	const helpers = `const $ = (s) => document.querySelector(s), text = (s) => $(s)?.getClientRects().length ? $(s).innerText : ""; `
	var reply struct {
		Result struct {
			Value       any
			Description string
		}
		ExceptionDetails any
	}
	b.call("Runtime.evaluate", params{"expression": "{ " + helpers + script + " }", "awaitPromise": true}, &reply)
	if reply.ExceptionDetails != nil {
		b.t.Fatalf("%s\n%s", script, reply.Result.Description)
	}
	text, _ := reply.Result.Value.(string)
	return text
}

// until waits for a condition to hold.
func (b *browser) until(condition string) {
	b.t.Helper()
	b.run(`new Promise((resolve, reject) => {
		const check = () => (` + condition + `) ? resolve() : setTimeout(check, 20);
		setTimeout(() => reject(new Error("timed out, with the focus on " + document.activeElement.cloneNode().outerHTML + ", at:\n" + document.body.innerText)), 40000);
		check();
	})`)
}

// sees waits until an element shows each of the texts.
func (b *browser) sees(selector string, texts ...string) {
	b.t.Helper()
	b.until(literal(texts) + `.every((part) => text(` + literal(selector) + `).includes(part))`)
}

func literal(v any) string {
	text, _ := json.Marshal(v) // only strings come here
	return string(text)
}

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// look checks that the page fits a small phone. If FLUTECAST_SCREENSHOTS names a folder,
// it also saves the page there, as on a phone and on a desktop, light and dark.
func (b *browser) look(name string) {
	b.t.Helper()
	for _, width := range []int{340, 1180} {
		b.resize(width, 860)
		b.until(`innerWidth == ` + strconv.Itoa(width) + ` && document.documentElement.scrollWidth <= innerWidth`)
		if dir := os.Getenv("FLUTECAST_SCREENSHOTS"); dir != "" {
			for _, scheme := range []string{"dark", "light"} {
				var image struct{ Data []byte }
				b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
				b.call("Page.captureScreenshot", params{"captureBeyondViewport": true}, &image)
				must(b.t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%s-%d-%s.png", name, width, scheme)), image.Data, 0o600))
			}
		}
	}
}
