package compat

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/testenv"
)

//go:embed released
var releasedCommit string

// released returns the program that the script "install" has built.
func released(t *testing.T) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	check(t, err)
	path := filepath.Join(cache, "flutecast", "released-"+strings.TrimSpace(releasedCommit), "flutecast")
	if _, err := os.Stat(path); err != nil {
		testenv.Missing(t, "the released program is not built: run packaging/compat/install")
	}
	return path
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A site is a LAN on which every receiver loses a tenth of the packets. Host 0 sends.
type site struct {
	*lan.LAN
	t     *testing.T
	ctx   context.Context
	dir   string            // where the programs run
	files map[string][]byte // that every receiver must get
}

func newSite(t *testing.T, receivers int) *site {
	t.Helper()
	testenv.Tool(t, "ip")
	testenv.Tool(t, "nft")
	l, err := lan.New(lan.Config{Hosts: 1 + receivers, Loss: 0.1})
	if errors.Is(err, os.ErrPermission) {
		testenv.Missing(t, err.Error())
	}
	check(t, err)
	t.Cleanup(l.Close)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return &site{LAN: l, t: t, ctx: ctx, dir: t.TempDir(), files: map[string][]byte{}}
}

// write makes a file that every receiver must get. Its bytes have 7 random bits, so gzip shrinks it a little.
func (s *site) write(name string, size int) {
	content, rng := make([]byte, size), rand.New(rand.NewPCG(1, uint64(len(s.files))))
	for i := range content {
		content[i] = byte(rng.Uint32N(128))
	}
	s.files[name] = content
	path := filepath.Join(s.dir, name)
	check(s.t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)))
}

// A process is a running flutecast, whose standard output is JSON lines.
type process struct {
	*exec.Cmd
	lines *json.Decoder
	log   bytes.Buffer
}

func (s *site) start(host int, program, args string) *process {
	s.t.Helper()
	p := &process{Cmd: exec.CommandContext(s.ctx, program, strings.Fields(args+" --json")...)}
	p.Dir, p.Stderr, p.SysProcAttr = s.dir, &p.log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	p.Env = []string{"HOME=" + s.dir, "FLUTECAST_OPERATOR_TOKEN=" + token}
	stdout, err := p.StdoutPipe()
	check(s.t, err)
	p.lines = json.NewDecoder(stdout)
	check(s.t, s.Hosts[host].Do(p.Start))
	s.t.Cleanup(func() {
		if _ = p.Wait(); s.t.Failed() { // the test's context has ended it
			s.t.Logf("host %d: %v\n%s", host, p, &p.log)
		}
	})
	return p
}

// A line holds what the tests read of the output of send and recv.
type line struct {
	Type, Location, Status string
	Complete               bool
	RecoveredSymbols       int64 `json:"recovered_symbols"`
	RepairedBytes          int64 `json:"repaired_bytes"`
}

// finish returns a process's output, once it has ended with success.
func (s *site) finish(p *process) (lines []line) {
	s.t.Helper()
	for {
		var l line
		err := p.lines.Decode(&l)
		if errors.Is(err, io.EOF) {
			break
		}
		check(s.t, err)
		lines = append(lines, l)
	}
	if err := p.Wait(); err != nil {
		s.t.Fatalf("%v: %v\n%+v", p, err, lines)
	}
	return lines
}

// receive starts recv on a host, and returns once it has joined the group.
func (s *site) receive(host int, program, args string, group netip.AddrPort) *process {
	s.t.Helper()
	p := s.start(host, program, fmt.Sprintf("recv --out out%d --iface %s --count %d %s", host, lan.Interface, len(s.files), args))
	for !s.Hosts[host].Listens(group) {
		if s.ctx.Err() != nil {
			s.t.Fatalf("host %d never joined %v", host, group)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return p
}

// expectFiles waits for a host's recv, compares its files, and returns the sums of its counts.
func (s *site) expectFiles(host int, recv *process) (sum line) {
	s.t.Helper()
	verified := 0
	for _, l := range s.finish(recv) {
		if l.Status == "verified" {
			verified++
		}
		sum.RecoveredSymbols += l.RecoveredSymbols
		sum.RepairedBytes += l.RepairedBytes
	}
	if verified != len(s.files) {
		s.t.Errorf("host %d verified %d of %d files", host, verified, len(s.files))
	}
	for name, want := range s.files {
		if got, err := os.ReadFile(filepath.Join(s.dir, fmt.Sprint("out", host), name)); err != nil || !bytes.Equal(got, want) {
			s.t.Errorf("host %d: %s differs (%v)", host, name, err)
		}
	}
	return sum
}
