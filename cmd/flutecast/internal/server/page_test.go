package server

import (
	"bytes"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/xmb"
)

// report confirms a session's first file, as a receiver would.
func (f *fixture) report(session xmb.Session, name string, repaired int64) {
	f.t.Helper()
	location := f.console.Status("*").Sessions[0].Files[0].Location
	report := repair.Report{ClientID: name, Name: name, Files: []repair.FileReport{{URI: location, Success: true, RepairedBytes: repaired}}}
	url := strings.TrimSuffix(session.Files.SAFileURL, path.Base(session.Files.SAFileURL)) + "report"
	resp, err := f.client.Post(url, "application/mbms-reception-report+xml", bytes.NewReader(report.Marshal()))
	must(f.t, err)
	resp.Body.Close()
}

func TestPageInABrowser(t *testing.T) {
	const markup = `<img src=x onerror="document.title='ran'">`
	t.Parallel() // it mostly waits for the page to poll
	b := newBrowser(t)
	f := start(t, credentials)
	_, maps := f.session("maps-secret", "Maps "+markup, xmb.Session{MaxIngestBitrate: 200})
	f.push("maps-secret", maps, markup+strings.Repeat("long", 30), "12345")
	f.await("maps-secret", xmb.FileSuccessfullySent)
	f.report(maps, "engine-1", 0)
	f.report(maps, markup, 5)
	f.session("news-secret", "News", xmb.Session{Files: &xmb.FilesSession{FileList: []xmb.File{{URL: f.URL() + "/gone.pdf"}}}})

	b.resize(1100, 800)
	b.open(f.URL())
	b.until(`!$("#sign-in").hidden`)
	signIn := func(token string) { b.run(`$("#token").value = "` + token + `"; $("#sign-in button").click()`) }
	signIn("wrong")
	b.until(`$("#refusal").textContent.includes("not known") && $("main").hidden`)
	b.screenshot("sign-in")
	signIn("operator-secret")
	b.until(`$("#sessions").children.length == 2 && $("#errors").innerText.includes("404") && $(".who").innerText == "2 receivers"`)
	b.run(`$(".who").click()`)
	b.until(`/engine-1 multicast/.test($(".people").innerText) && /'ran'"> unicast/.test($(".people").innerText)`)
	b.until(`$("h3").innerText.includes("<img") && $(".name").innerText.includes("<img") && !$("main img") && document.title == "Flutecast"`)

	upload := filepath.Join(t.TempDir(), "plan #2 100%.bin")
	must(t, os.WriteFile(upload, make([]byte, 2<<20), 0o600))
	b.call("DOM.setFileInputFiles", params{"objectId": b.run(`$("input[type=file]")`), "files": []string{upload}}, nil)
	b.until(`/plan #2 100%.bin[^]*FEC[^]*transmitting/.test($(".item").innerText) && /[1-9].* kbit/.test($(".rate").innerText)`)
	b.screenshot("wide")
	b.resize(360, 1200)
	b.until(`document.documentElement.scrollWidth <= 360`)
	b.screenshot("narrow")

	b.run(`$(".cancel").click()`)
	b.until(`$(".notice").innerText.startsWith("Withdrew") && $(".files").children.length == 1`)
	if used := f.console.Status("*").Totals.IngestedBytes; used != 5+2<<20 {
		t.Errorf("%d bytes were taken in", used)
	}

	b.run(`$("#sign-out").click()`)
	b.until(`!$("#sign-in").hidden && !document.body.textContent.includes("Maps")`)
	signIn("news-secret")
	b.until(`$("#sessions").children.length == 1 && $("h3").innerText.startsWith("News")`)
	f.end()
	b.until(`$("#link").innerText.startsWith("offline")`)
	if len(b.complaints) > 0 {
		t.Errorf("the browser complained: %v", b.complaints)
	}
}
