package mcast

import (
	"encoding/binary"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	readMessages = chunkSize / slotSize
	// joinedMessages is as many full GRO reads as stay in a core's own cache.
	joinedMessages = 6
)

// messages is the arguments of recvmmsg. Each message is perhaps many datagrams that the kernel has joined.
type messages struct {
	raw      syscall.RawConn
	msgs     [readMessages]mmsghdr
	iovecs   [readMessages]unix.Iovec
	controls [readMessages]readControl
	sources  [readMessages]sockaddr
	items    [readMessages]Datagrams

	call       func(fd uintptr) // see batchWriter.call
	ready, got int
	err        error
}

// readControl has room for a segment size and a timestamp.
type readControl [8]uint64

func (c *readControl) bytes() []byte { return (*[unsafe.Sizeof(*c)]byte)(unsafe.Pointer(c))[:] }

func (c *readControl) apply(length int, d *Datagrams) {
	for b := c.bytes()[:length]; len(b) >= unix.SizeofCmsghdr; {
		h, data := (*unix.Cmsghdr)(unsafe.Pointer(&b[0])), b[unix.CmsgLen(0):]
		switch {
		case h.Level == unix.SOL_UDP && h.Type == unix.UDP_GRO:
			d.Segment = int(binary.NativeEndian.Uint32(data))
		case h.Level == unix.SOL_SOCKET && h.Type == unix.SCM_TIMESTAMPNS:
			d.stamp = (*unix.Timespec)(unsafe.Pointer(&data[0])).Nano()
		}
		b = b[min(unix.CmsgSpace(int(h.Len)-unix.CmsgLen(0)), len(b)):]
	}
}

func newMessages(raw syscall.RawConn) *messages {
	r := &messages{raw: raw}
	for i := range r.msgs {
		m := &r.msgs[i]
		m.Name = &r.sources[i][0]
		m.Iov, m.Iovlen = &r.iovecs[i], 1
		m.Control = (*byte)(unsafe.Pointer(&r.controls[i]))
	}
	r.call = func(fd uintptr) { r.got, r.err = mmsg(unix.SYS_RECVMMSG, fd, r.msgs[:r.ready], unix.MSG_DONTWAIT) }
	return r
}

// read takes what has come, without waiting, as a message of at most limit bytes in each slot of room.
func (r *messages) read(s *socket, room []byte, limit int) ([]Datagrams, error) {
	r.ready = len(room) / slotSize
	if r.got > 0 && r.msgs[0].length > slotSize/2 {
		r.ready = min(r.ready, joinedMessages)
	}
	for i := range r.ready {
		r.iovecs[i].Base = &room[i*slotSize]
		r.iovecs[i].SetLen(limit)
		r.msgs[i].Namelen = uint32(len(r.sources[i]))
		r.msgs[i].SetControllen(int(unsafe.Sizeof(r.controls[i])))
	}
	if r.raw.Control(r.call) != nil {
		return nil, net.ErrClosed
	}
	items := r.items[:0]
	for i := range r.got {
		m, c := &r.msgs[i], &r.controls[i]
		if m.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 {
			s.truncated.Add(1)
			continue
		}
		d := Datagrams{Source: r.sources[i].addrPort(), Dest: s.dest, Data: room[i*slotSize:][:m.length]}
		c.apply(int(m.Controllen), &d)
		if s.wants(d.Source.Addr()) {
			items = append(items, d)
		}
	}
	return items, r.err
}

// drained reports whether the last read left the socket empty.
func (r *messages) drained() bool { return r.got < r.ready }
