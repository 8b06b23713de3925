package lan

import (
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Interface is the name of every host's interface. No real one has it, so a socket
// that is opened on the wrong thread fails, and sends nothing.
const Interface = "testlan0"

// MaxHosts fit in the subnet.
const MaxHosts = 250

// Config describes a LAN. Host 0 is the sender.
type Config struct {
	Hosts int
	// Cut makes the switch cut GSO batches into packets, as a wire does. Without
	// it a batch crosses whole.
	Cut bool
	// Loss is the share of UDP packets that each host but the first loses, at
	// random. It implies Cut, or whole batches would be lost.
	Loss float64
	// Links holds the bits a second that each host's cable carries, each way. The
	// switch's port queues 512 KiB and then drops, while the host's own card makes
	// its programs wait. Without Links, only the processor sets a limit.
	Links []int64
}

// A LAN is a switch and its hosts.
type LAN struct {
	Hosts  []*Host
	bridge *Host
}

// A Host is one network namespace.
type Host struct {
	Addr   string
	thread int
	calls  chan func()
}

// The main thread stands for the process, so no host may take it.
func init() { runtime.LockOSThread() }

func newHost(addr string) (*Host, error) {
	h := &Host{Addr: addr, calls: make(chan func())}
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		h.thread = unix.Gettid()
		err := unix.Unshare(unix.CLONE_NEWNET)
		started <- err
		if err != nil {
			return
		}
		for call := range h.calls {
			call()
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("make a network namespace (run as root, or under unshare --map-root-user): %w", err)
	}
	return h, nil
}

// Do calls f on the host: the sockets that it opens and the processes that it
// starts belong there.
func (h *Host) Do(f func() error) error {
	done := make(chan error)
	h.calls <- func() { done <- f() }
	return <-done
}

func (h *Host) script(text string, command ...string) error {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdin = strings.NewReader(text)
	return h.Do(func() error {
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %s", command[0], err, out)
		}
		return nil
	})
}

func (h *Host) ip(format string, args ...any) error {
	return h.script(fmt.Sprintf(format, args...), "ip", "-batch", "-")
}

func (h *Host) shape(device string, bitsPerSecond int64, queue string) error {
	return h.script(fmt.Sprintf("qdisc replace dev %s root tbf rate %dbit burst 128kb limit %s\n", device, bitsPerSecond, queue), "tc", "-batch", "-")
}

// New builds a LAN and returns once it forwards.
func New(cfg Config) (*LAN, error) {
	bridge, err := newHost("")
	if err != nil {
		return nil, err
	}
	l := &LAN{bridge: bridge}
	err = bridge.ip("link add br0 up type bridge mcast_snooping 0\n")
	for i := 0; i < cfg.Hosts && err == nil; i++ {
		err = l.addHost(i, cfg)
	}
	if err == nil {
		err = l.awaitForwarding()
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (l *LAN) addHost(i int, cfg Config) error {
	h, err := newHost(fmt.Sprintf("10.99.0.%d", i+1))
	if err != nil {
		return err
	}
	l.Hosts = append(l.Hosts, h)
	cut := ""
	if cfg.Cut || cfg.Loss > 0 {
		cut = "gso_max_segs 1"
	}
	err = l.bridge.ip("link add p%[1]d type veth peer name %s netns %d\nlink set p%[1]d master br0 %[4]s up\n", i, Interface, h.thread, cut)
	if err != nil {
		return err
	}
	err = h.ip("link set lo up\naddr add %s/24 brd + dev %s\nlink set %[2]s up\nroute add 224.0.0.0/4 dev %[2]s\n", h.Addr, Interface)
	if err == nil && i < len(cfg.Links) {
		err = errors.Join(l.bridge.shape(fmt.Sprint("p", i), cfg.Links[i], "512kb"), h.shape(Interface, cfg.Links[i], "16mb"))
	}
	if err != nil || i == 0 || cfg.Loss == 0 {
		return err
	}
	return h.script(fmt.Sprintf(`table ip bench {
		chain loss {
			type filter hook prerouting priority raw
			ip protocol udp numgen random mod 1000000 < %.0f drop
		}
	}
	`, cfg.Loss*1e6), "nft", "-f", "-")
}

// awaitForwarding waits for the bridge to notice each carrier, which the kernel
// may put off for a second.
func (l *LAN) awaitForwarding() error {
	return l.bridge.Do(func() error {
		for range 250 {
			out, err := exec.Command("ip", "-details", "link", "show", "master", "br0").Output()
			if err != nil || strings.Count(string(out), "state forwarding") == len(l.Hosts) {
				return err
			}
			time.Sleep(20 * time.Millisecond)
		}
		return fmt.Errorf("the bridge does not forward on all %d ports", len(l.Hosts))
	})
}

// Close removes the LAN, once the sockets and processes on it have gone.
func (l *LAN) Close() {
	for _, h := range append(l.Hosts, l.bridge) {
		close(h.calls)
	}
}
