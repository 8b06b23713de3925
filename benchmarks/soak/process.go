//go:build linux

package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// process is one flutecast command that is started again whenever the soak has killed it.
type process struct {
	name    string
	args    []string
	dir     string // its --data or --out
	metrics string // URL, if it has any
	ready   string // what it logs once it has started
	machine *machine
	site    *site
	log     *os.File

	mu      sync.Mutex
	cmd     *exec.Cmd // nil while it is down
	ended   chan struct{}
	logFrom int64 // where its latest run begins in the log
	stopped bool  // for good
}

func (p *process) start() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopped {
		return nil
	}
	args := slices.Concat(p.machine.enter, []string{*binary}, p.args)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = p.log, p.log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	began := time.Now()
	fmt.Fprintln(p.log, "--- started at", began.Format(time.TimeOnly+".000"))
	p.logFrom, _ = p.log.Seek(0, io.SeekCurrent) // a file can always say
	if err := cmd.Start(); err != nil {
		return err
	}
	ended := make(chan struct{})
	p.cmd, p.ended = cmd, ended
	go func() {
		err := cmd.Wait()
		close(ended)
		p.noteEnd(cmd, began, err)
	}()
	return nil
}

// noteEnd allows one end that is not the soak's doing: a failed start under a fault.
// A service manager would try that again.
func (p *process) noteEnd(cmd *exec.Cmd, began time.Time, err error) {
	p.mu.Lock()
	expected := p.cmd != cmd
	if !expected {
		p.cmd = nil
	}
	p.mu.Unlock()
	switch {
	case expected:
	case err != nil && !p.started() && p.machine.troubledSince(began):
		p.site.count("starts refused under a fault")
		time.AfterFunc(time.Second, p.restart)
	default:
		p.site.faults.add("%s ended by itself (%v); see %s", p.name, err, p.log.Name())
	}
}

// started reports whether the latest run has got past its start.
func (p *process) started() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	text, _ := io.ReadAll(io.NewSectionReader(p.log, p.logFrom, 1<<20)) // what cannot be read has not been said
	return bytes.Contains(text, []byte(p.ready))
}

func (p *process) restart() {
	if err := p.start(); err != nil {
		p.site.faults.add("restarting %s: %w", p.name, err)
	}
}

// pid returns 0 while the process is down.
func (p *process) pid() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cmd == nil {
		return 0
	}
	return p.cmd.Process.Pid
}

func (p *process) limitDescriptors(limit unix.Rlimit) error {
	if pid := p.pid(); pid != 0 {
		if err := unix.Prlimit(pid, unix.RLIMIT_NOFILE, &limit, nil); !errors.Is(err, unix.ESRCH) {
			return err
		}
	}
	return nil
}

// kill reports whether the process was running.
func (p *process) kill() bool {
	cmd, ended := p.signal(syscall.SIGKILL)
	if cmd != nil {
		<-ended
	}
	return cmd != nil
}

// stop ends the process for good, as an operator would.
func (p *process) stop() (*os.ProcessState, error) {
	p.mu.Lock()
	p.stopped = true
	p.mu.Unlock()
	cmd, ended := p.signal(syscall.SIGTERM)
	if cmd == nil {
		return nil, nil
	}
	select {
	case <-ended:
		return cmd.ProcessState, nil
	case <-time.After(30 * time.Second):
		_ = cmd.Process.Kill()
		return nil, fmt.Errorf("%s did not end on SIGTERM", p.name)
	}
}

func (p *process) signal(signal syscall.Signal) (*exec.Cmd, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	cmd := p.cmd
	if p.cmd = nil; cmd != nil {
		_ = cmd.Process.Signal(signal) // it may have ended already
	}
	return cmd, p.ended
}

func command(input string, args ...string) error {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v %q: %w: %s", args, input, err, bytes.TrimSpace(out))
	}
	return nil
}
