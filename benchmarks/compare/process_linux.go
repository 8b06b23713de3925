package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/internal/lan"
)

// tail keeps the end of what a process prints.
type tail struct {
	mu   sync.Mutex
	text []byte
}

func (t *tail) Write(p []byte) (int, error) {
	const keep = 4096
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, p...)
	t.text = t.text[max(len(t.text)-keep, 0):]
	return len(p), nil
}

func (t *tail) contains(s string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return bytes.Contains(t.text, []byte(s))
}

func (t *tail) lastLines() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	lines := strings.Split(strings.TrimSpace(string(t.text)), "\n")
	return strings.Join(lines[max(len(lines)-2, 0):], " / ")
}

// A process is a sender or a receiver on one host.
type process struct {
	cmd    *exec.Cmd
	output tail
	done   chan struct{}
	peak   int64
}

func start(host *lan.Host, dir string, args []string) (*process, error) {
	p := &process{cmd: exec.Command(args[0], args[1:]...), done: make(chan struct{})}
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = dir, &p.output, &p.output
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := host.Do(p.cmd.Start); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // ProcessState tells how it ended
		close(p.done)
	}()
	return p, nil
}

func (p *process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (p *process) succeeded() bool { return p.exited() && p.cmd.ProcessState.Success() }

// wait returns nil once the process has ended with success.
func (p *process) wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-p.done:
	}
	if !p.succeeded() {
		return fmt.Errorf("%v: %s", p.cmd.ProcessState, p.output.lastLines())
	}
	return nil
}

func (p *process) sampleMemory() {
	if !p.exited() {
		p.peak = max(p.peak, usage.PeakResident(p.cmd.Process.Pid))
	}
}

// stop ends the process, and returns its CPU time and its peak memory.
func (p *process) stop() (cpu time.Duration, peak int64) {
	p.sampleMemory()
	_ = p.cmd.Process.Kill() // it may have ended by itself
	<-p.done
	state := p.cmd.ProcessState
	// The kernel's figure misses nothing, but starts at this program's own peak.
	if ru, ok := state.SysUsage().(*syscall.Rusage); ok && float64(ru.Maxrss)*1024 > float64(usage.PeakResident(os.Getpid())) {
		p.peak = int64(float64(ru.Maxrss) * 1024)
	}
	return state.UserTime() + state.SystemTime(), p.peak
}
