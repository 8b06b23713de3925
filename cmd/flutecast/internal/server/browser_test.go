package server

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

// browser drives headless Chromium through the DevTools protocol, on a pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *bufio.Reader
	id       int
	session  string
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
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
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
	must(t, replies.SetReadDeadline(time.Now().Add(3*time.Minute)))

	b := &browser{t: t, commands: commands, replies: bufio.NewReader(replies)}
	var page struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &page)
	b.call("Target.attachToTarget", params{"targetId": page.TargetID, "flatten": true}, &page)
	b.session = page.SessionID
	for _, domain := range []string{"Page", "Runtime", "Log"} {
		b.call(domain+".enable", nil, nil)
	}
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

// await reads until the reply with that ID or the event of that name, and accepts dialogs on the way.
func (b *browser) await(id int, event string) json.RawMessage {
	b.t.Helper()
	for {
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
		case m.ID == id, m.Method != "" && m.Method == event:
			return m.Result
		case m.Method == "Page.javascriptDialogOpening":
			b.send("Page.handleJavaScriptDialog", params{"accept": true})
		case m.Method == "Runtime.exceptionThrown", m.Method == "Log.entryAdded" && strings.Contains(string(m.Params), `"security"`):
			b.complaints = append(b.complaints, string(m.Params))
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
	b.send("Page.navigate", params{"url": url})
	b.await(-1, "Page.loadEventFired")
}

// run evaluates JavaScript in the page, and returns the ID of an object result.
func (b *browser) run(script string) string {
	b.t.Helper()
	var reply struct {
		Result           struct{ ObjectID, Description string }
		ExceptionDetails any
	}
	b.call("Runtime.evaluate", params{"expression": "{ const $ = (s) => document.querySelector(s); " + script + " }", "awaitPromise": true}, &reply)
	if reply.ExceptionDetails != nil {
		b.t.Fatalf("%s\n%s\n%v", script, reply.Result.Description, b.complaints)
	}
	return reply.Result.ObjectID
}

// until waits for a change of the page that makes the condition true.
func (b *browser) until(condition string) {
	b.t.Helper()
	b.run(`new Promise((resolve, reject) => {
		const check = () => (` + condition + `) && resolve(observer.disconnect());
		const observer = new MutationObserver(check);
		observer.observe(document, {subtree: true, childList: true, attributes: true});
		setTimeout(() => reject(new Error("timed out on:\n" + document.body.innerText)), 40000);
		check();
	})`)
}

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// screenshot saves the page in the folder that FLUTECAST_SCREENSHOTS names, if any.
func (b *browser) screenshot(name string) {
	if dir := os.Getenv("FLUTECAST_SCREENSHOTS"); dir != "" {
		var image struct{ Data []byte }
		b.call("Page.captureScreenshot", nil, &image)
		must(b.t, os.WriteFile(filepath.Join(dir, name+".png"), image.Data, 0o600))
	}
}
