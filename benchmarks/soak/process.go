//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// process is one flutecast command that is started again whenever the soak has killed it.
type process struct {
	name    string
	args    []string
	dir     string // its --data or --out
	metrics string // URL, if it has any
	log     *os.File

	mu       sync.Mutex
	cmd      *exec.Cmd
	expected *atomic.Bool // its end is the soak's doing
	ended    chan struct{}
}

func (p *process) start(f *faults) error {
	cmd := exec.Command(p.args[0], p.args[1:]...)
	cmd.Stdout, cmd.Stderr = p.log, p.log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	fmt.Fprintln(p.log, "--- started at", time.Now().Format(time.TimeOnly))
	if err := cmd.Start(); err != nil {
		return err
	}
	expected, ended := new(atomic.Bool), make(chan struct{})
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cmd, p.expected, p.ended = cmd, expected, ended
	go func() {
		if err := cmd.Wait(); !expected.Load() {
			f.add("%s ended by itself (%v); see %s", p.name, err, p.log.Name())
		}
		close(ended)
	}()
	return nil
}

func (p *process) pid() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cmd.Process.Pid
}

// end signals the process and waits for it.
func (p *process) end(signal syscall.Signal) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cmd == nil {
		return nil
	}
	p.expected.Store(true)
	_ = p.cmd.Process.Signal(signal) // it may have ended already
	select {
	case <-p.ended:
		return nil
	case <-time.After(30 * time.Second):
		_ = p.cmd.Process.Kill()
		return fmt.Errorf("%s did not end on %v", p.name, signal)
	}
}

func command(args ...string) error {
	if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", args, err, bytes.TrimSpace(out))
	}
	return nil
}

func commands(list ...[]string) error {
	for _, args := range list {
		if err := command(args...); err != nil {
			return err
		}
	}
	return nil
}

const (
	bridge        = "br0"
	serverAddress = "10.88.0.1"
)

func addBridge() error {
	return commands(
		[]string{"ip", "link", "set", "lo", "up"},
		[]string{"ip", "link", "add", bridge, "up", "type", "bridge", "mcast_snooping", "0"},
		[]string{"ip", "address", "add", serverAddress + "/24", "dev", bridge},
	)
}

// addHost makes a lossy host on the bridge, which lasts until ctx ends. It
// returns the host's address, and the words that run a command there.
func addHost(ctx context.Context, number int) (address string, enter []string, err error) {
	holder := exec.CommandContext(ctx, "sleep", "infinity")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := holder.Start(); err != nil {
		return "", nil, err
	}
	pid, port := strconv.Itoa(holder.Process.Pid), fmt.Sprint("p", number)
	address, enter = fmt.Sprint("10.88.0.", number+1), []string{"nsenter", "--target", pid, "--net"}
	there := func(args ...string) []string { return slices.Concat(enter, args) }
	rule := fmt.Sprintf("table ip soak { chain in { type filter hook prerouting priority -300; meta l4proto udp numgen random mod 100 < %d drop; }; }", *loss)
	return address, enter, commands(
		[]string{"ip", "link", "add", port, "type", "veth", "peer", "name", "e0", "netns", pid},
		// Batches are cut up at the port, so that packets are lost one by one.
		[]string{"ip", "link", "set", port, "master", bridge, "gso_max_segs", "1", "up"},
		there("ip", "link", "set", "lo", "up"),
		there("ip", "address", "add", address+"/24", "dev", "e0"),
		there("ip", "link", "set", "e0", "up"),
		there("nft", rule),
	)
}
