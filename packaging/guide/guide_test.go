package guide

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"go/format"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

var tree = map[string]string{"maps/north.txt": strings.Repeat("north ", 50_000), "maps/old/south é.txt": "south", "maps/empty": ""}

func TestGuide(t *testing.T) {
	flutecast, bin := testenv.Binary(t), buildPrograms(t)
	t.Chdir(t.TempDir())
	for name, text := range tree {
		check(t, errors.Join(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, []byte(text), 0o600)))
	}

	t.Run("send a tree", func(t *testing.T) {
		out, group := t.TempDir(), testenv.Group(t).String()
		recv := start(t, flutecast, "recv", "--out", out, "--iface", "127.0.0.1", "--group", group, "--count", "3", "--name", "truck")
		recv.await("listening")
		send := start(t, filepath.Join(bin, "sendtree"), "-group", group, "maps")
		send.await(`"truck" has 3 of 3 files`)
		send.finish()
		recv.finish()
		expectTree(t, out)
	})
	t.Run("receive", func(t *testing.T) {
		out, group := t.TempDir(), testenv.Group(t).String()
		inbox := start(t, filepath.Join(bin, "inbox"), "-group", group, "-count", "3", out)
		inbox.await("listening")
		start(t, flutecast, "send", "maps", "--iface", "127.0.0.1", "--group", group, "--repair-listen", "127.0.0.1:0", "--wait-for", "1").finish()
		inbox.await("north.txt")
		inbox.finish()
		expectTree(t, out)
	})
	t.Run("embed the BM-SC", func(t *testing.T) {
		out := t.TempDir()
		url := start(t, filepath.Join(bin, "station"), "-data", t.TempDir(), "maps/north.txt").await("http://")
		start(t, flutecast, "recv", "--out", out, "--iface", "127.0.0.1", "--announcement", url, "--count", "1").finish()
		expectFile(t, filepath.Join(out, "north.txt"), tree["maps/north.txt"])
	})
}

// buildPrograms returns a folder with each program of the guide, named after the first word of its comment.
func buildPrograms(t *testing.T) string {
	root, module, bin := testenv.Root(t), t.TempDir(), t.TempDir()
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		check(t, err)
		return strings.ReplaceAll(string(text), "\r\n", "\n")
	}
	// With our own requirements and sums, the build needs no network.
	files := map[string]string{
		"go.sum": read("go.sum"),
		"go.mod": strings.Replace(read("go.mod"), "example.com/flutecast", "example.org/mine", 1) +
			"require example.com/flutecast v0.0.0\nreplace example.com/flutecast => " + strconv.Quote(root) + "\n",
	}
	for _, block := range regexp.MustCompile("(?s)```go\n(// (\\w+) .*?)```").FindAllStringSubmatch(read("docs/go.md"), -1) {
		if formatted, err := format.Source([]byte(block[1])); err != nil || string(formatted) != block[1] {
			t.Errorf("%s is not as gofmt would write it (%v)", block[2], err)
		}
		files[strings.ToLower(block[2])+"/main.go"] = block[1]
	}
	for name, text := range files {
		path := filepath.Join(module, name)
		check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)))
	}
	build := exec.CommandContext(t.Context(), "go", "build", "-ldflags=-s -w", "-o", bin, "./...")
	build.Dir, build.Env = module, append(os.Environ(), "GOWORK=off")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	return bin
}

// A process is a running program, whose two outputs are read as one.
type process struct {
	t      *testing.T
	cmd    *exec.Cmd
	lines  *bufio.Scanner
	output bytes.Buffer
}

func start(t *testing.T, program string, args ...string) *process {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	p := &process{t: t, cmd: exec.CommandContext(ctx, program, args...)}
	t.Cleanup(func() {
		cancel()
		_ = p.cmd.Wait() // finish judges those that should end by themselves
	})
	pipe, err := p.cmd.StdoutPipe()
	check(t, err)
	p.cmd.Stderr, p.lines = p.cmd.Stdout, bufio.NewScanner(io.TeeReader(pipe, &p.output))
	check(t, p.cmd.Start())
	return p
}

// await returns the next line that has the text.
func (p *process) await(text string) string {
	p.t.Helper()
	for p.lines.Scan() {
		if strings.Contains(p.lines.Text(), text) {
			return p.lines.Text()
		}
	}
	p.t.Fatalf("%v never said %q:\n%s", p.cmd, text, &p.output)
	return ""
}

func (p *process) finish() {
	p.t.Helper()
	for p.lines.Scan() {
	}
	if err := p.cmd.Wait(); err != nil {
		p.t.Fatalf("%v: %v\n%s", p.cmd, err, &p.output)
	}
}

func expectTree(t *testing.T, dir string) {
	t.Helper()
	for name, text := range tree {
		expectFile(t, filepath.Join(dir, name), text)
	}
}

func expectFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s differs (%v)", path, err)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
