package core

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

const (
	// patience only bounds a test that is failing.
	patience = time.Minute
	// binaryVariable names the program, which is built once for all scenarios.
	binaryVariable = "FLUTECAST_TEST_BINARY"

	// All hosts are addresses of one interface, whose other end leads nowhere.
	ourAddress, peerAddress, agentAddress = "10.9.0.1", "10.9.0.2", "10.9.0.3"
	baseURL                               = "http://127.0.0.1:8080"

	topology = `link add lan0 type veth peer name lan1
addr add 10.9.0.1/24 dev lan0
addr add 10.9.0.2/24 dev lan0
addr add 10.9.0.3/24 dev lan0
addr add fd09::1/64 dev lan0 nodad
link set lan1 up
link set lan0 up`
)

// TestCore gives each scenario a network of its own.
func TestCore(t *testing.T) {
	if os.Getenv(binaryVariable) == "" {
		t.Setenv(binaryVariable, testenv.Binary(t))
	}
	for name, scenario := range map[string]func(*testing.T){
		"Rx":          func(t *testing.T) { testRx(t, false) },
		"Rx_relayed":  func(t *testing.T) { testRx(t, true) },
		"N5":          testN5,
		"MB2":         func(t *testing.T) { testMB2(t, false) },
		"MB2_relayed": func(t *testing.T) { testMB2(t, true) },
		"MB2_files":   testBearerCarriesFiles,
		"tunnel":      testTunnel,
		"TUN":         testTUN,
	} {
		t.Run(name, func(t *testing.T) {
			if t.Parallel(); testenv.Inside(t) {
				testenv.IP(t, topology)
				scenario(t)
			}
		})
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// expect fails unless the text has each of the parts.
func expect(t *testing.T, text string, parts ...string) string {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %s in:\n%s", part, text)
		}
	}
	return text
}

// find returns the first group of a pattern.
func find(t *testing.T, text, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no %s in:\n%s", pattern, text)
	}
	return match[1]
}

func next[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case item := <-c:
		return item
	case <-time.After(patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

// until is for what gives no sign of its own.
func until(t *testing.T, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func run(t *testing.T, input, program string, args ...string) string {
	t.Helper()
	var log bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &log
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s%s", program, args, err, out, &log)
	}
	return string(out)
}

// process is a program whose output is read line by line.
type process struct {
	t     *testing.T
	cmd   *exec.Cmd
	input io.Writer
	ended chan struct{}

	mu    sync.Mutex
	lines []string
	taken map[int]bool
}

func start(t *testing.T, program string, args ...string) *process {
	t.Helper()
	p := &process{t: t, cmd: exec.CommandContext(t.Context(), program, args...), ended: make(chan struct{}), taken: map[int]bool{}}
	output, err := p.cmd.StdoutPipe()
	check(t, err)
	p.cmd.Stderr = p.cmd.Stdout
	p.input, err = p.cmd.StdinPipe()
	check(t, err)
	check(t, p.cmd.Start())
	go func() {
		defer close(p.ended)
		for lines := bufio.NewScanner(output); lines.Scan(); {
			p.mu.Lock()
			p.lines = append(p.lines, lines.Text())
			p.mu.Unlock()
		}
		_ = p.cmd.Wait() // ProcessState has it
	}()
	t.Cleanup(func() {
		if <-p.ended; t.Failed() {
			t.Logf("%s %v:\n%s", filepath.Base(program), args, strings.Join(p.lines[max(0, len(p.lines)-25):], "\n"))
		}
	})
	return p
}

// await returns the first line with the text that it has not returned before.
func (p *process) await(text string) (line string) {
	p.t.Helper()
	until(p.t, "a line has "+text, func() bool {
		over := false
		select {
		case <-p.ended:
			over = true
		default:
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		for i := range p.lines {
			if line = p.lines[i]; !p.taken[i] && strings.Contains(line, text) {
				p.taken[i] = true
				return true
			}
		}
		if over {
			p.t.Fatalf("%s ended without a line that has %s", p.cmd.Path, text)
		}
		return false
	})
	return line
}

// wait returns all that the program printed, and fails unless it ends with that status.
func (p *process) wait(status int) string {
	p.t.Helper()
	if next(p.t, p.ended); p.cmd.ProcessState.ExitCode() != status {
		p.t.Fatalf("%v: %v", p.cmd.Args, p.cmd.ProcessState)
	}
	return strings.Join(p.lines, "\n")
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have ended
	<-p.ended
}

func flutecast(t *testing.T, args ...string) *process {
	t.Helper()
	return start(t, os.Getenv(binaryVariable), args...)
}

func write(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func serve(t *testing.T, data, config string, args ...string) *process {
	t.Helper()
	p := flutecast(t, slices.Concat([]string{"serve", "--data", data, "--config", write(t, "flutecast.yaml", config)}, args)...)
	p.await("Serving at")
	return p
}

func random(size int) string {
	b := make([]byte, size)
	rand.NewChaCha8([32]byte{}).Read(b)
	return string(b)
}

func sameFile(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); string(got) != want {
		t.Fatalf("%s has %d other bytes: %v", path, len(got), err)
	}
}

// call makes a request of the server, and returns the status and the body. It may run in any goroutine.
func call(token, method, url string, body io.Reader) string {
	if strings.HasPrefix(url, "/") {
		url = baseURL + url
	}
	request, _ := http.NewRequest(method, url, body)
	request.Header.Set("Authorization", "Bearer "+token)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return fmt.Sprintf("%d %s", response.StatusCode, text)
}
