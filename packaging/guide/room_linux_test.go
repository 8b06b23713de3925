package guide

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/testenv"
)

// A room is a closed LAN with a reader who follows one recipe. Each machine has a folder of its own.
type room struct {
	t         *testing.T
	ctx       context.Context
	recipes   map[string][]string // the shell blocks under each heading
	blocks    []string            // those that the reader has yet to run
	sender    *machine            // also the server
	receivers []*machine
}

type machine struct {
	*lan.Host
	dir  string
	path string   // its PATH
	own  []string // pairs of a value in the page and the one that the reader puts in its place
}

// readRecipes returns the shell blocks of the page by heading.
func readRecipes(t *testing.T) map[string][]string {
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "recipes.md"))
	check(t, err)
	recipes := map[string][]string{}
	for _, section := range strings.Split(strings.ReplaceAll(string(page), "\r\n", "\n"), "\n## ")[1:] {
		heading, _, _ := strings.Cut(section, "\n")
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1) {
			recipes[heading] = append(recipes[heading], block[1])
		}
	}
	return recipes
}

func newRoom(t *testing.T, binary string, recipes map[string][]string) *room {
	for _, tool := range []string{"bash", "ip", "nft"} {
		testenv.Tool(t, tool)
	}
	l, err := lan.New(lan.Config{Hosts: 3, Loss: 0.02})
	if errors.Is(err, os.ErrPermission) {
		testenv.Missing(t, err.Error())
	}
	check(t, err)
	t.Cleanup(l.Close)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	var machines []*machine
	for _, host := range l.Hosts {
		machines = append(machines, &machine{
			Host: host, dir: t.TempDir(), path: filepath.Dir(binary) + ":" + os.Getenv("PATH"),
			own: []string{"eth0", lan.Interface, "192.0.2.1", l.Hosts[0].Addr, "--wait-for 20", fmt.Sprint("--wait-for ", len(l.Hosts)-1)},
		})
	}
	return &room{t: t, ctx: ctx, recipes: recipes, sender: machines[0], receivers: machines[1:]}
}

// follow turns to a heading, and fails the test if the reader skips one of its blocks.
func (r *room) follow(heading string, steps func()) {
	r.t.Helper()
	r.blocks = r.recipes[heading]
	if steps(); len(r.blocks) > 0 {
		r.t.Errorf("%q has blocks that no test runs: %q", heading, r.blocks)
	}
}

// next returns the next block, which must be meant for the given place.
func (r *room) next(place string) string {
	r.t.Helper()
	if len(r.blocks) == 0 || !strings.HasPrefix(r.blocks[0], "# "+place+"\n") {
		r.t.Fatalf("the next block should start with %q, and the page has %q", place, r.blocks)
	}
	block := r.blocks[0]
	r.blocks = r.blocks[1:]
	return block
}

// start types a block into a machine's shell. Its variables and functions last for later blocks.
func (r *room) start(m *machine, block string) *process {
	r.t.Helper()
	script := "[ ! -e .shell ] || . ./.shell\nset -a\n" + strings.NewReplacer(m.own...).Replace(block) + "{ export -p; declare -f; } > .shell\n"
	p := &process{t: r.t, cmd: exec.CommandContext(r.ctx, "bash", "-euo", "pipefail", "-c", script)}
	p.cmd.Dir, p.cmd.Env = m.dir, []string{"PATH=" + m.path, "HOME=" + m.dir, "TMPDIR=" + r.t.TempDir()}
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	p.cmd.Cancel = func() error { return syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL) }
	pipe, err := p.cmd.StdoutPipe()
	check(r.t, err)
	p.cmd.Stderr, p.lines = p.cmd.Stdout, bufio.NewScanner(io.TeeReader(pipe, &p.output))
	check(r.t, m.Do(p.cmd.Start))
	r.t.Cleanup(func() {
		for p.lines.Scan() { // until the test's context has ended the shell and its children
		}
		if _ = p.cmd.Wait(); r.t.Failed() {
			r.t.Logf("%s%s", block, &p.output)
		}
	})
	return p
}

// run runs a block on the sender, expects it to succeed, and returns what it printed.
func (r *room) run(block string) string {
	r.t.Helper()
	p := r.start(r.sender, block)
	p.finish()
	return strings.TrimSpace(p.output.String())
}

// receive starts a block on each receiver, and returns once they all listen.
func (r *room) receive(block string) (started []*process) {
	r.t.Helper()
	for _, m := range r.receivers {
		p := r.start(m, block)
		p.await("listening")
		started = append(started, p)
	}
	return started
}

func (r *room) until(what string, done func() bool) {
	r.t.Helper()
	for !done() {
		if r.ctx.Err() != nil {
			r.t.Fatal("gave up waiting until", what)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// awaitFile waits until every receiver has a file with this content.
func (r *room) awaitFile(name, content string) {
	r.t.Helper()
	for _, m := range r.receivers {
		r.until(name+" has arrived", func() bool {
			got, _ := os.ReadFile(filepath.Join(m.dir, name))
			return string(got) == content
		})
	}
}

// write puts a file on the sender.
func (r *room) write(name, content string) {
	r.t.Helper()
	path := filepath.Join(r.sender.dir, name)
	check(r.t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path+"~", []byte(content), 0o600), os.Rename(path+"~", path)))
}
