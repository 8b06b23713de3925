package mcast

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"example.com/flutecast/internal/standin"
)

// A reader is one way to move datagrams from a socket to the queue.
type reader interface {
	net.PacketConn
	syscall.Conn
	// run reads until an error; net.ErrClosed follows a Close.
	run(s *socket) error
	// lend returns nil unless the socket's buffer is large enough for that.
	lend() borrowed
	mode() string
}

// groupOptions is what x/net's IPv4 and IPv6 connections have in common.
type groupOptions interface {
	JoinGroup(ifi *net.Interface, group net.Addr) error
	LeaveGroup(ifi *net.Interface, group net.Addr) error
	JoinSourceSpecificGroup(ifi *net.Interface, group, source net.Addr) error
	LeaveSourceSpecificGroup(ifi *net.Interface, group, source net.Addr) error
}

// anySource stands for every source in a membership.
var anySource netip.Addr

// A socket receives one group and port. With a socket for each, the kernel
// keeps groups apart, and its limit of groups to a socket is never met.
type socket struct {
	in        reader
	dest      netip.AddrPort
	ifi       *net.Interface
	queue     *queue
	truncated *atomic.Uint64
	closing   chan struct{}
	done      chan struct{} // closed when the reader has ended

	unlisted bool                         // the system does not list the group even just after a join
	joins    map[netip.Addr]int           // calls of Join, by source
	members  []netip.Addr                 // what the kernel has joined
	sources  atomic.Pointer[[]netip.Addr] // what the reader lets through
}

// wants applies the source filter, which the kernel does only for groups.
func (s *socket) wants(source netip.Addr) bool {
	sources := *s.sources.Load()
	return slices.Contains(sources, anySource) || slices.Contains(sources, source)
}

// count records a Join (+1) or Leave (-1) and brings the kernel into line.
func (s *socket) count(source netip.Addr, change int) error {
	if s.joins[source] += change; s.joins[source] == 0 {
		delete(s.joins, source)
	}
	wanted := []netip.Addr{anySource}
	if s.joins[anySource] == 0 { // a socket cannot hold both kinds of membership
		wanted = slices.Collect(maps.Keys(s.joins))
	}
	s.sources.Store(&wanted)
	if !s.dest.Addr().IsMulticast() || simulated(s.ifi) {
		return nil
	}
	s.members = slices.DeleteFunc(s.members, func(member netip.Addr) bool {
		if slices.Contains(wanted, member) {
			return false
		}
		_ = s.setMembership(member, false) // fails only if the interface has gone
		return true
	})
	for _, source := range wanted {
		if slices.Contains(s.members, source) {
			continue
		}
		if err := s.setMembership(source, true); err != nil {
			return fmt.Errorf("%w%s", err, joinHint(err))
		}
		s.members = append(s.members, source)
	}
	return nil
}

func (s *socket) setMembership(source netip.Addr, join bool) error {
	var options groupOptions = ipv6.NewPacketConn(s.in)
	if s.dest.Addr().Is4() {
		options = ipv4.NewPacketConn(s.in)
	}
	group, from := &net.UDPAddr{IP: s.dest.Addr().AsSlice()}, &net.UDPAddr{IP: source.AsSlice()}
	switch {
	case source == anySource && join:
		return options.JoinGroup(s.ifi, group)
	case source == anySource:
		return options.LeaveGroup(s.ifi, group)
	}
	specific, general := options.LeaveSourceSpecificGroup, options.LeaveGroup
	if join {
		specific, general = options.JoinSourceSpecificGroup, options.JoinGroup
	}
	err := specific(s.ifi, group, from)
	if _, fromKernel := errors.AsType[syscall.Errno](err); err == nil || fromKernel {
		return err
	}
	// x/net has no source-specific join for Windows. There the first source joins
	// the whole group, the last one leaves it, and wants does the filtering.
	if (join && len(s.members) > 0) || (!join && len(s.joins) > 0 && s.joins[anySource] == 0) {
		return nil
	}
	return general(s.ifi, group)
}

type plainReader struct{ *net.UDPConn }

func (r plainReader) run(s *socket) error { return s.readEach(r.UDPConn) }

func (s *socket) readEach(conn standin.UDPConn) error {
	buf := make([]byte, slotSize)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return err
		}
		if from = bare(from); !s.wants(from.Addr()) {
			continue
		}
		if !s.queue.begin(s.closing) {
			return net.ErrClosed
		}
		s.queue.add(Datagrams{Source: from, Dest: s.dest, Data: buf[:n], stamp: time.Now().UnixNano()})
		s.queue.commit(s)
	}
}

func (plainReader) lend() borrowed { return nil }

func (plainReader) mode() string { return modePortable }
