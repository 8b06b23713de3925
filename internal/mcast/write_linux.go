package mcast

import (
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	writeMessages = 64
	maxSegments   = 64 // UDP_MAX_SEGMENTS in the oldest kernels with GSO
	// maxGroupBytes keeps a group and its headers under 64 KiB, past which the
	// kernel would cut it up in software.
	maxGroupBytes = 65400
	// sendTimeout is how often a blocked call returns to notice a Close.
	sendTimeout = 100 * time.Millisecond
)

// batchWriter sends many messages a call, each a group of datagrams that the
// kernel or the network card cuts apart.
type batchWriter struct {
	*os.File
	raw    syscall.RawConn
	logger *slog.Logger
	gso    atomic.Bool

	dest     sockaddr
	msgs     [writeMessages]mmsghdr
	iovecs   [writeMessages]unix.Iovec
	controls [writeMessages]offloadControl
	counts   [writeMessages]int // datagrams in each message

	// call runs under raw and passes its values here, as a closure made for each
	// write would be allocated. Tests wrap it to inject errors.
	call        func(fd uintptr)
	ready, sent int
	err         error
}

func newBatchWriter(conn *net.UDPConn, dest netip.AddrPort, ifi *net.Interface, cfg SenderConfig) (writer, error) {
	w := &batchWriter{logger: orDiscard(cfg.Logger), dest: newSockaddr(dest, ifi)}
	err := control(conn, func(fd int) error {
		_, noGSO := unix.GetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT)
		w.gso.Store(noGSO == nil && !cfg.NoOffload)
		timeout := unix.NsecToTimeval(int64(sendTimeout))
		return unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &timeout)
	})
	if err != nil {
		return nil, err
	}
	if w.File, w.raw, err = detach(conn); err != nil {
		return nil, err
	}
	for i := range w.msgs {
		m, c := &w.msgs[i], &w.controls[i]
		m.Name, m.Namelen = &w.dest[0], uint32(len(w.dest))
		m.Iov, m.Iovlen = &w.iovecs[i], 1
		m.Control = (*byte)(unsafe.Pointer(c))
		c.Level, c.Type = unix.SOL_UDP, unix.UDP_SEGMENT
		c.SetLen(unix.CmsgLen(2))
	}
	w.call = func(fd uintptr) { w.sent, w.err = mmsg(unix.SYS_SENDMMSG, fd, w.msgs[:w.ready], 0) }
	return w, nil
}

func (w *batchWriter) write(buf []byte, lengths []int) (int, error) {
	for {
		w.prepare(buf, lengths)
		if w.raw.Control(w.call) != nil {
			return 0, net.ErrClosed
		}
		switch {
		case w.err == nil:
			datagrams := 0
			for _, n := range w.counts[:w.sent] {
				datagrams += n
			}
			return datagrams, nil
		case w.counts[0] > 1 && refusesOffload(w.err): // an error is always the first message's
			w.gso.Store(false)
			w.logger.Warn("the system refused segmentation offload; sending without it", "error", w.err)
		default:
			return 0, w.err
		}
	}
}

// refusesOffload matches the answers of devices without checksum offload, of
// routes with a smaller MTU, and of sandboxes that only imitate Linux.
func refusesOffload(err error) bool {
	return errors.Is(err, unix.EIO) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EMSGSIZE) ||
		errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOPROTOOPT)
}

// prepare points the messages at as many of the datagrams as they can hold.
func (w *batchWriter) prepare(buf []byte, lengths []int) {
	gso := w.gso.Load()
	for w.ready = 0; w.ready < writeMessages && len(lengths) > 0; w.ready++ {
		i, count, bytes := w.ready, 1, lengths[0]
		if gso {
			count, bytes = nextGroup(lengths)
		}
		w.iovecs[i].Base = unsafe.SliceData(buf)
		w.iovecs[i].SetLen(bytes)
		w.msgs[i].SetControllen(0)
		if count > 1 {
			binary.NativeEndian.PutUint16(w.controls[i].data[:], uint16(lengths[0]))
			w.msgs[i].SetControllen(unix.CmsgSpace(2))
		}
		w.counts[i] = count
		buf, lengths = buf[bytes:], lengths[count:]
	}
}

// nextGroup measures the longest GSO group at the front: datagrams of one
// length, of which the last may be shorter but not empty.
func nextGroup(lengths []int) (count, bytes int) {
	size := lengths[0]
	count, bytes = 1, size
	for _, n := range lengths[1:min(len(lengths), maxSegments)] {
		if n == 0 || n > size || bytes+n > maxGroupBytes {
			break
		}
		count, bytes = count+1, bytes+n
		if n < size {
			break
		}
	}
	return count, bytes
}

func (w *batchWriter) mode() string {
	if w.gso.Load() {
		return modeGSO
	}
	return modeSendmmsg
}
