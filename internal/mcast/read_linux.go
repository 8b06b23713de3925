package mcast

import (
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// While datagrams keep coming, the reader naps between reads and takes them
	// in batches, as a network card holds back its interrupts. Being woken for
	// each would cost more than reading it.
	maxNap = 250 * time.Microsecond
	minNap = 50 * time.Microsecond
	// napBytesPerSecond is the flood that the socket's buffer must hold for a nap.
	napBytesPerSecond = 10e9
)

// batchReader reads many messages a call, straight into the queue's memory.
type batchReader struct {
	// The connection is closed. It is here because x/net, which joins groups
	// through SyscallConn, accepts only what has a UDPConn's methods.
	*net.UDPConn
	*messages

	file   *os.File
	waiter *waiter
	nap    time.Duration
	gro    bool
	loan   *loan  // nil unless the buffer is roomy
	vigil  *vigil // nil unless it is tight
}

func newBatchReader(conn *net.UDPConn, buffer int, roomy, offload bool) (reader, error) {
	r := &batchReader{UDPConn: conn}
	r.nap = min(maxNap, time.Duration(float64(buffer)/napBytesPerSecond*float64(time.Second)))
	r.gro = offload && control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1) }) == nil
	file, raw, err := detach(conn)
	if err != nil {
		return nil, err
	}
	r.file, r.messages = file, newMessages(raw)
	if roomy {
		r.loan = newLoan(raw)
	} else if buffer < tightBuffer {
		r.vigil = newVigil(raw)
	}
	err = control(file, func(fd int) (err error) {
		r.waiter, err = newWaiter(fd)
		return err
	})
	if err != nil {
		file.Close()
		return nil, err
	}
	return r, nil
}

func (r *batchReader) run(s *socket) error {
	defer r.vigil.end()
	for {
		if !r.loan.await(s.closing) || !s.queue.begin(s.closing) {
			return net.ErrClosed
		}
		items, err := r.read(s, s.queue.room(), slotSize)
		for _, d := range items {
			s.queue.adopt(d)
		}
		s.queue.commit(s)
		switch {
		case errors.Is(err, unix.EAGAIN):
			if err = nil; !r.vigil.wait() {
				err = r.waiter.untilReadable()
			}
		case err == nil && r.drained() && r.nap >= minNap:
			err = r.waiter.sleep(r.nap)
		case err == nil && r.drained() && r.vigil != nil && r.vigil.thread.held:
			r.vigil.wait() // another read would find nothing
		}
		if err != nil {
			return err
		}
	}
}

func (r *batchReader) lend() borrowed {
	if r.loan == nil {
		return nil
	}
	r.loan.begin()
	return r.loan
}

func (r *batchReader) SyscallConn() (syscall.RawConn, error) { return r.raw, nil }

func (r *batchReader) mode() string {
	if r.gro {
		return modeGRO
	}
	return modeRecvmmsg
}

func (r *batchReader) Close() error { return errors.Join(r.waiter.close(), r.file.Close()) }
