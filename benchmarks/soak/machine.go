//go:build linux

package main

import (
	"context"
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
)

const (
	bridge   = "br0"
	diskSize = "size=512m"
)

// fixedAddress is what a name in the DNS would be: it leads to a machine whatever its LAN address is.
func fixedAddress(number int) string { return fmt.Sprint("10.89.0.", number+1) }

// machine is a network namespace and a small disk. Number 0 is the server's, where the soak runs too.
type machine struct {
	number int
	iface  string
	disk   string   // a folder
	holder string   // the ID of a process in its namespace
	enter  []string // the words that run a command there
	moves  int      // of its address

	mu       sync.Mutex
	troubled time.Time // until when it had a fault; far ahead while it has one
}

func newServerMachine(dir string) (*machine, error) {
	m := &machine{iface: bridge}
	if err := m.ip("link add " + bridge + " type bridge mcast_snooping 0"); err != nil {
		return nil, err
	}
	return m, m.boot(dir)
}

// newHost makes a lossy host on the bridge, which lasts until ctx ends.
func newHost(ctx context.Context, dir string, number int) (*machine, error) {
	holder := exec.CommandContext(ctx, "sleep", "infinity")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := holder.Start(); err != nil {
		return nil, err
	}
	m := &machine{number: number, iface: "e0", holder: strconv.Itoa(holder.Process.Pid)}
	m.enter = []string{"nsenter", "--target", m.holder, "--net"}
	rule := fmt.Sprintf("table ip soak { chain in { type filter hook prerouting priority -300; meta l4proto udp numgen random mod 100 < %d drop; }; }", *loss)
	if err := command("", slices.Concat(m.enter, []string{"nft", rule})...); err != nil {
		return nil, err
	}
	if err := m.cable(); err != nil {
		return nil, err
	}
	return m, m.boot(dir)
}

func (m *machine) boot(dir string) error {
	m.disk = filepath.Join(dir, fmt.Sprint("disk", m.number))
	if err := os.Mkdir(m.disk, 0o700); err != nil {
		return err
	}
	if err := syscall.Mount("soak", m.disk, "tmpfs", 0, diskSize); err != nil {
		return fmt.Errorf("mounting %s: %w", m.disk, err)
	}
	if err := m.ip("link set lo up", "address add "+fixedAddress(m.number)+"/32 dev lo"); err != nil {
		return err
	}
	return m.connect()
}

// cable makes a host's interface. With another hardware address, its receivers would take themselves for clones.
func (m *machine) cable() error {
	port := fmt.Sprint("p", m.number)
	return new(machine).ip(
		fmt.Sprintf("link add %s type veth peer name %s address 02:00:00:00:00:%02x netns %s", port, m.iface, m.number, m.holder),
		// Batches are cut up at the port, so that packets are lost one by one.
		fmt.Sprintf("link set %s master %s gso_max_segs 1 up", port, bridge),
	)
}

// connect brings the interface up, with the machine's present address.
func (m *machine) connect() error {
	return m.ip(
		fmt.Sprintf("address replace 10.88.%d.%d/16 dev %s", m.moves%256, m.number+1, m.iface),
		"link set "+m.iface+" up",
		"route replace 10.89.0.0/24 dev "+m.iface,
	)
}

func (m *machine) ip(lines ...string) error {
	return command(strings.Join(lines, "\n")+"\n", slices.Concat(m.enter, []string{"ip", "-batch", "-"})...)
}

func (m *machine) setTroubled(until time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.troubled = until
}

// troubledSince reports whether the machine has had a fault since t.
func (m *machine) troubledSince(t time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.troubled.After(t)
}
