package bmsc_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

// TestTheCurlGuide runs the shell blocks of docs/xmb.md, as they stand, against the built command.
func TestTheCurlGuide(t *testing.T) {
	t.Parallel()
	bash := testenv.Tool(t, "bash")
	testenv.Tool(t, "curl")
	testenv.Tool(t, "jq")
	binary, dir := testenv.Binary(t), t.TempDir()
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()

	files := map[string][]byte{"/map.png": noise(1, 300_000), "/plan.pdf": noise(2, 5000), "/video.mp4": noise(3, 1_000_000)}
	content := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = w.Write(files[r.URL.Path]) }))
	defer content.Close()
	own := httptest.NewServer(http.FileServer(http.Dir(filepath.Join(dir, "www"))))
	defer own.Close()
	const token = "a-token-for-the-guide-0123456789"
	config := "providers: [{name: mcdata, token: " + token + "}]\nbmsc: {repair-backoff: 50ms}\n"
	must(0, os.Mkdir(filepath.Join(dir, "www"), 0o700))
	must(0, os.WriteFile(filepath.Join(dir, "flutecast.yaml"), []byte(config), 0o600))

	serve := exec.CommandContext(ctx, binary, "serve", "--data", "data", "--listen", "127.0.0.1:0", "--config", "flutecast.yaml", "--json")
	serve.Dir, serve.Stderr = dir, t.Output()
	stdout := must(serve.StdoutPipe())
	must(0, serve.Start())
	defer func() { cancel(); _ = serve.Wait() }()
	var ready struct{ URL string }
	must(0, json.Unmarshal(must(bufio.NewReader(stdout).ReadBytes('\n')), &ready))

	var script strings.Builder
	for _, block := range regexp.MustCompile("(?s)```sh\r?\n(.*?)```").FindAllSubmatch(must(os.ReadFile("../docs/xmb.md")), -1) {
		script.Write(block[1])
	}
	interfaces := must(net.Interfaces())
	loopback := interfaces[slices.IndexFunc(interfaces, func(i net.Interface) bool { return i.Flags&net.FlagLoopback != 0 })]
	guide := exec.CommandContext(ctx, bash, "-euo", "pipefail", "-c", script.String())
	guide.Dir, guide.WaitDelay = dir, time.Second
	guide.Env = append(os.Environ(), "PATH="+filepath.Dir(binary)+string(os.PathListSeparator)+os.Getenv("PATH"), "no_proxy=*",
		"BMSC="+ready.URL, "TOKEN="+token, "IFACE="+loopback.Name, "CONTENT="+content.URL, "OWN="+own.URL)
	output, err := guide.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	for name, want := range files {
		if got, err := os.ReadFile(filepath.Join(dir, "inbox", "fire", name)); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s differs or is missing: %v", name, err)
		}
		if reported := "http://mcdata.example.org/fire" + name + "</fileURI>"; !bytes.Contains(output, []byte(reported)) {
			t.Errorf("no reception report for %s in:\n%s", name, output)
		}
	}
}
