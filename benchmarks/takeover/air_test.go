//go:build linux && !race

package takeover

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/ippacket"
)

// oneBatch is the most packets that a server writes at once. If it is paused between
// its last look at the lease and that write, they leave when it wakes.
const oneBatch = 256

// symbol names a packet's place in its session, whoever sends it.
type symbol struct {
	group    netip.AddrPort
	tsi, toi uint64
	instance uint32 // of an FDT
	id       uint32 // the first four bytes of the FEC payload ID
}

// air checks all multicast on the network.
type air struct {
	mu      sync.Mutex
	heard   map[symbol]said
	packets int
	across  int // symbols that were heard from both servers, and so could have differed
	reused  []string
	silent  netip.Addr // of the server that has been deposed
	stray   int        // its packets since then
}

type said struct {
	digest uint64
	source netip.Addr
}

// listen hears what the switch floods to the load balancer's machine.
func (s *site) listen() *air {
	var socket *os.File
	s.ok(s.balancer.Do(func() error {
		ip := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(ip))
		if err != nil {
			return err
		}
		if socket = os.NewFile(uintptr(fd), "wire"); unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20) != nil {
			return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 64<<20)
		}
		return nil
	}))
	w := &air{heard: map[symbol]said{}}
	var reading sync.WaitGroup
	s.Cleanup(func() { socket.Close(); reading.Wait() })
	reading.Go(func() {
		for buffer := make([]byte, 2048); ; {
			n, err := socket.Read(buffer)
			if err != nil {
				return
			}
			if packet, err := ippacket.Parse(buffer[:n]); err == nil && packet.Dest.IsMulticast() {
				if udp, err := packet.UDP(); err == nil {
					w.note(udp.Source.Addr(), udp.Dest, udp.Data)
				}
			}
		}
	})
	return w
}

func (w *air) note(source netip.Addr, group netip.AddrPort, datagram []byte) {
	var p flute.Packet
	if p.Parse(datagram) != nil || len(p.Payload) < 4 {
		return
	}
	id := binary.BigEndian.Uint32(p.Payload)
	if p.Codepoint == 129 { // its block number fills those four
		id ^= uint32(binary.BigEndian.Uint16(p.Payload[6:])) << 16
	}
	at, now := symbol{group, p.TSI, p.TOI, p.Instance, id}, said{xxhash.Sum64(p.Payload), source}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.packets++; source == w.silent {
		w.stray++
	}
	before, known := w.heard[at]
	if known && before.source != source {
		w.across++
	}
	if known && before.digest != now.digest {
		w.reused = append(w.reused, fmt.Sprintf("%s %+v, from %v and %v", time.Now().Format(time.TimeOnly), at, before.source, source))
	}
	w.heard[at] = now
}

// expectSilence counts the packets from an address, and returns the count for the one before.
func (w *air) expectSilence(from netip.Addr) (stray int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	stray, w.silent, w.stray = w.stray, from, 0
	return stray
}

func TestTheWireCheckSeesAReusedTOI(t *testing.T) {
	w, group := &air{heard: map[symbol]said{}}, netip.MustParseAddrPort("233.252.0.1:4001")
	first, second := netip.MustParseAddr("10.99.0.2"), netip.MustParseAddr("10.99.0.3")
	send := func(from netip.Addr, toi uint64, content string) {
		w.note(from, group, (&flute.Packet{TSI: 1, TOI: toi, Payload: []byte("\x00\x00\x00\x00" + content)}).Append(nil))
	}
	send(first, 1, "a")
	w.expectSilence(first)
	send(second, 1, "a")
	if send(second, 2, "b"); len(w.reused) > 0 || w.across != 1 {
		t.Errorf("%d across, and reused: %v", w.across, w.reused)
	}
	if send(first, 2, "c"); len(w.reused) != 1 || w.expectSilence(second) != 1 {
		t.Errorf("reused: %v", w.reused)
	}
}
