package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/internal/lan"
)

// The hosts. The members' follow.
const (
	serverHost = iota
	senderHost
	partnerHost
	spareHost
	firstMember
)

// patience only bounds a run that is failing.
const patience = 45 * time.Second

// site is a LAN and the processes on it.
type site struct {
	options
	*lan.LAN
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup
	bulk     string // a large file
	arrivals chan arrival
}

// arrival is a file or message that a listener has printed.
type arrival struct {
	host int
	name string
	at   time.Time
}

func newSite(ctx context.Context, o options) (_ *site, err error) {
	s := &site{options: o, arrivals: make(chan arrival, 1024)}
	if s.binary, err = filepath.Abs(o.binary); err != nil {
		return nil, err
	}
	hosts := firstMember + o.members
	if s.LAN, err = lan.New(lan.Config{Hosts: hosts, Links: slices.Repeat([]int64{linkRate}, hosts)}); err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(ctx)
	if s.dir, err = payload.Scratch(o.dir, 12<<30); err == nil {
		s.bulk = filepath.Join(s.dir, "bulk")
		err = payload.Write(s.bulk, bulkSize, 1)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *site) close() {
	s.stop()
	s.running.Wait()
	s.Close()
	_ = os.RemoveAll(s.dir)
}

func (s *site) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.ctx, s.binary, args...)
	cmd.Env = append(os.Environ(), "TMPDIR="+s.dir)
	return cmd
}

// start leaves cmd running until it or the site ends.
func (s *site) start(host int, cmd *exec.Cmd) error {
	err := s.Hosts[host].Do(cmd.Start)
	if err == nil {
		s.running.Go(func() { _ = cmd.Wait() })
	}
	return err
}

// run waits for a command, and returns what it printed with an error.
func (s *site) run(host int, args ...string) error {
	var output bytes.Buffer
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = &output, &output
	err := s.Hosts[host].Do(cmd.Start)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return fmt.Errorf("%s: %w: %s", args[1], err, &output)
	}
	return nil
}

// lines passes on what is written to it, a line at a time.
type lines struct {
	rest []byte
	take func([]byte)
}

func (l *lines) Write(p []byte) (int, error) {
	l.rest = append(l.rest, p...)
	for line, rest, ok := bytes.Cut(l.rest, []byte("\n")); ok; line, rest, ok = bytes.Cut(l.rest, []byte("\n")) {
		l.take(line)
		l.rest = rest
	}
	return len(p), nil
}

// startAndAwait returns once the command has printed a line with word in it.
func (s *site) startAndAwait(host int, cmd *exec.Cmd, word string) error {
	ready := make(chan struct{})
	announce := sync.OnceFunc(func() { close(ready) })
	cmd.Stderr = &lines{take: func(line []byte) {
		if bytes.Contains(line, []byte(word)) {
			announce()
		} else if s.verbose && !bytes.Contains(line, []byte("level=INFO")) {
			fmt.Printf("host %d: %s\n", host, line)
		}
	}}
	if err := s.start(host, cmd); err != nil {
		return err
	}
	select {
	case <-ready:
		return nil
	case <-time.After(patience):
		return fmt.Errorf("%v did not start", cmd.Args)
	}
}

func (s *site) url(host, port int) string {
	return fmt.Sprintf("http://%s:%d", s.Hosts[host].Addr, port)
}

func (s *site) serve(host, port int, config map[string]any) (*os.Process, error) {
	base := filepath.Join(s.dir, fmt.Sprint("server-", host, "-", port))
	text, err := json.Marshal(config)
	if err = errors.Join(err, os.WriteFile(base+".yaml", text, 0o600)); err != nil {
		return nil, err
	}
	cmd := s.command("serve", "--data", base, "--config", base+".yaml", "--iface", lan.Interface, "--listen", fmt.Sprint(s.Hosts[host].Addr, ":", port))
	err = s.startAndAwait(host, cmd, "serving")
	return cmd.Process, err
}

// hang stops a process, whose sockets stay open.
func hang(p *os.Process) error { return p.Signal(syscall.SIGSTOP) }

// unplug takes a host's link away without a word to its peers.
func (s *site) unplug(host int) error {
	return s.Hosts[host].Do(exec.CommandContext(s.ctx, "ip", "link", "set", lan.Interface, "down").Run)
}

func (s *site) inbox(host int) string { return filepath.Join(s.dir, fmt.Sprint("inbox-", host)) }

func (s *site) listen(host int, flags ...string) error {
	cmd := s.command(append([]string{"mcdata", "listen", "--json", "--iface", lan.Interface, "--out", s.inbox(host)}, flags...)...)
	cmd.Stdout = &lines{take: func(line []byte) {
		var got struct{ Name, Text, Path, Error string }
		switch {
		case json.Unmarshal(line, &got) != nil || got.Error != "":
		case got.Name == filepath.Base(s.bulk):
			_ = os.Remove(got.Path) // it is only there to take room on the link
		default:
			select {
			case s.arrivals <- arrival{host, got.Name + got.Text, time.Now()}:
			case <-s.ctx.Done():
			}
		}
	}}
	return s.startAndAwait(host, cmd, "listening")
}

// time runs an emergency command, and returns how long after its start the last live recipient had name.
func (s *site) time(p path, name string, args []string) (time.Duration, error) {
	began, failure := time.Now(), make(chan error, 1)
	s.running.Go(func() {
		failure <- s.run(senderHost, slices.Concat([]string{"mcdata"}, args, p.flags, []string{"--emergency"})...)
	})
	var last time.Time
	for missing, timeout := slices.Clone(p.live), time.After(patience); len(missing) > 0; {
		select {
		case a := <-s.arrivals:
			if a.name == name {
				missing, last = slices.DeleteFunc(missing, func(host int) bool { return host == a.host }), a.at
			}
		case err := <-failure:
			if err != nil {
				return 0, err
			}
		case <-timeout:
			return 0, fmt.Errorf("%s did not reach the hosts %v", name, missing)
		}
	}
	return last.Sub(began), nil
}

func (s *site) verify(p path, file string) error {
	for _, host := range p.live {
		if err := payload.Verify(file, filepath.Join(s.inbox(host), filepath.Base(file))); err != nil {
			return err
		}
	}
	return nil
}

// Columns of /proc/net/dev.
const received, sent = 1, 9

// counter returns a reader of one of a host's byte counts.
func (s *site) counter(host, column int) func() int64 {
	return func() (n int64) {
		_ = s.Hosts[host].Do(func() error { // a count that stays 0 fails the run
			file, err := os.Open("/proc/thread-self/net/dev")
			if err != nil {
				return err
			}
			defer file.Close()
			for rows := bufio.NewScanner(file); rows.Scan(); {
				if fields := strings.Fields(strings.Replace(rows.Text(), ":", " ", 1)); fields[0] == lan.Interface {
					n, err = strconv.ParseInt(fields[column], 10, 64)
				}
			}
			return err
		})
		return n
	}
}
