package mcast

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	readMessages = chunkSize / slotSize
	// joinedMessages is as many full GRO reads as stay in a core's own cache.
	joinedMessages = 6

	// While datagrams keep coming, the reader naps between reads and takes them
	// in batches, as a network card holds back its interrupts. Being woken for
	// each would cost more than reading it.
	maxNap = 250 * time.Microsecond
	minNap = 50 * time.Microsecond
	// napBytesPerSecond is the flood that the socket's buffer must hold for a nap.
	napBytesPerSecond = 10e9

	// A backlog costs least in the socket's buffer: from there it is copied once,
	// into memory that is still in the cache. So with a roomy buffer the reader stays
	// just ahead of the consumer, and fills the queue only when that is half full.
	roomyBuffer = 16 << 20
	aheadBytes  = 256 << 10
	recheck     = time.Millisecond
)

// batchReader reads many messages a call, each perhaps many datagrams that the
// kernel has joined, straight into the queue's memory.
type batchReader struct {
	// The connection is closed. It is here because x/net, which joins groups
	// through SyscallConn, accepts only what has a UDPConn's methods.
	*net.UDPConn

	file   *os.File
	raw    syscall.RawConn
	waiter *waiter
	nap    time.Duration
	gro    bool

	pause  *time.Timer // nil unless the buffer is roomy
	memory memoryInfo
	look   func(fd uintptr)

	msgs     [readMessages]mmsghdr
	iovecs   [readMessages]unix.Iovec
	controls [readMessages]offloadControl
	sources  [readMessages]sockaddr

	call       func(fd uintptr) // see batchWriter.call
	ready, got int
	err        error
}

func newBatchReader(conn *net.UDPConn, buffer int, offload bool) (reader, error) {
	r := &batchReader{UDPConn: conn}
	r.nap = min(maxNap, time.Duration(float64(buffer)/napBytesPerSecond*float64(time.Second)))
	r.gro = offload && control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1) }) == nil
	if buffer >= roomyBuffer {
		r.pause, r.look = time.NewTimer(recheck), r.memory.read
	}
	var err error
	if r.file, r.raw, err = detach(conn); err != nil {
		return nil, err
	}
	err = control(r.file, func(fd int) (err error) {
		r.waiter, err = newWaiter(fd)
		return err
	})
	if err != nil {
		r.file.Close()
		return nil, err
	}
	for i := range r.msgs {
		m := &r.msgs[i]
		m.Name = &r.sources[i][0]
		m.Iov, m.Iovlen = &r.iovecs[i], 1
		m.Control = (*byte)(unsafe.Pointer(&r.controls[i]))
	}
	r.call = func(fd uintptr) { r.got, r.err = mmsg(unix.SYS_RECVMMSG, fd, r.msgs[:r.ready], unix.MSG_DONTWAIT) }
	return r, nil
}

func (r *batchReader) run(s *socket) error {
	for {
		if !r.holdBack(s) || !s.queue.begin(s.closing) {
			return net.ErrClosed
		}
		err := r.read(s, slotSize)
		s.queue.commit()
		switch {
		case errors.Is(err, unix.EAGAIN):
			err = r.waiter.untilReadable()
		case err != nil || r.got == r.ready:
		case r.nap >= minNap:
			err = r.waiter.sleep(r.nap)
		}
		if err != nil {
			return err
		}
	}
}

// holdBack waits while the consumer has enough to do, and returns false if the socket closes.
func (r *batchReader) holdBack(s *socket) bool {
	for r.pause != nil && s.queue.waiting.Load() > aheadBytes && r.raw.Control(r.look) == nil {
		used := r.memory.values[unix.SK_MEMINFO_RMEM_ALLOC]
		if used == 0 || used >= r.memory.values[unix.SK_MEMINFO_RCVBUF]/2 {
			break
		}
		r.pause.Reset(recheck)
		select {
		case <-s.queue.released:
		case <-r.pause.C:
		case <-s.closing:
			return false
		}
	}
	return true
}

// read fills the queue's free room with messages of at most limit bytes.
func (r *batchReader) read(s *socket, limit int) error {
	room := s.queue.room()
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
		return net.ErrClosed
	}
	for i := range r.got {
		m, c := &r.msgs[i], &r.controls[i]
		if m.Flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 {
			s.truncated.Add(1)
			continue
		}
		d := Datagrams{Source: r.sources[i].addrPort(), Dest: s.dest, Data: room[i*slotSize:][:m.length]}
		if m.Controllen > 0 && c.Level == unix.SOL_UDP && c.Type == unix.UDP_GRO {
			d.Segment = int(binary.NativeEndian.Uint32(c.data[:]))
		}
		if s.wants(d.Source.Addr()) {
			s.queue.adopt(d)
		}
	}
	return r.err
}

func (r *batchReader) SyscallConn() (syscall.RawConn, error) { return r.raw, nil }

func (r *batchReader) mode() string {
	if r.gro {
		return modeGRO
	}
	return modeRecvmmsg
}

func (r *batchReader) Close() error { return errors.Join(r.waiter.close(), r.file.Close()) }
