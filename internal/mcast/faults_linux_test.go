package mcast

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/flutecast/internal/testenv"
)

func logTo(buf *bytes.Buffer) *slog.Logger { return slog.New(slog.NewTextHandler(buf, nil)) }

// inject makes the sender's calls fail with whatever fault returns.
func inject(s *Sender, fault func(w *batchWriter) error) {
	w, _ := s.out.writer.(*batchWriter)
	call := w.call
	w.call = func(fd uintptr) {
		if w.err = fault(w); w.err == nil {
			call(fd)
		}
	}
}

func TestRefusedOffloadLosesNothing(t *testing.T) {
	lengths := slices.Concat(slices.Repeat([]int{1400}, 5), []int{9}, slices.Repeat([]int{1400}, 5))
	buf, want := randomDatagrams(lengths)
	for _, errno := range []unix.Errno{unix.EIO, unix.EINVAL, unix.EMSGSIZE} {
		for _, failAt := range []int{1, 100} {
			t.Run(fmt.Sprint(unix.ErrnoName(errno), failAt), func(t *testing.T) {
				var log bytes.Buffer
				group := testenv.Group(t)
				l := paths[0].listen(t, ListenerConfig{}, group)
				s := paths[0].dial(t, SenderConfig{Dest: group, Logger: logTo(&log)})
				calls := 0
				inject(s, func(w *batchWriter) error {
					w.ready = 1 // a partial write, so the 100th call is in the middle of a batch
					if calls++; calls >= failAt && w.counts[0] > 1 {
						return errno
					}
					return nil
				})
				for range 52 {
					must(t, s.Write(buf, lengths))
					expect(t, l, s, want...)
				}
				if s.Mode() != modeSendmmsg || strings.Count(log.String(), "\n") != 1 {
					t.Errorf("mode %s, log:\n%s", s.Mode(), &log)
				}
			})
		}
	}
}

func TestFullQueuesAreWaitedOutAndOtherErrorsReported(t *testing.T) {
	group := testenv.Group(t)
	l, s := paths[0].listen(t, ListenerConfig{}, group), paths[0].dial(t, SenderConfig{Dest: group})
	faults := []error{unix.ENOBUFS, unix.EAGAIN, unix.ENOBUFS, nil, unix.ENETDOWN}
	inject(s, func(*batchWriter) (err error) {
		err, faults = faults[0], faults[1:]
		return err
	})
	say(t, s, "late")
	expect(t, l, s, []byte("late"))
	if err := s.Write([]byte("ab"), []int{1, 1}); err == nil || !strings.Contains(err.Error(), "network is down") {
		t.Errorf("got %v", err)
	}
}

func TestJoinedReadsArriveWholeOrNotAtAll(t *testing.T) {
	group := testenv.Group(t)
	ifi, err := findInterface("")
	must(t, err)
	conn, err := bindGroup(group, ifi)
	must(t, err)
	in, err := newBatchReader(conn, 0, false, true)
	must(t, err)
	defer in.Close()
	r, _ := in.(*batchReader)
	sock := &socket{in: in, dest: group, ifi: ifi, truncated: new(atomic.Uint64), joins: map[netip.Addr]int{}}
	must(t, sock.count(anySource, +1))
	s := paths[0].dial(t, SenderConfig{Dest: group})
	lengths := awkward[:45]
	buf, _ := randomDatagrams(lengths)

	var got []Datagrams
	for _, limit := range []int{16 << 10, slotSize} {
		must(t, s.Write(buf, lengths))
		must(t, r.waiter.untilReadable())
		items, err := r.read(sock, make([]byte, chunkSize), limit)
		must(t, err)
		got = append(got, items...)
	}
	if len(got) != 1 || sock.truncated.Load() != 1 {
		t.Fatalf("%d reads and %d truncated, want 1 of each", len(got), sock.truncated.Load())
	}
	d := got[0]
	if n := len(slices.Collect(d.All())); n != 45 || !bytes.Equal(d.Data, buf) {
		t.Errorf("got %d datagrams in %d bytes", n, len(d.Data))
	}
}

func TestKernelDropsAreCounted(t *testing.T) {
	for _, p := range paths[1:] {
		group := testenv.Group(t)
		l := p.listen(t, ListenerConfig{ReadBuffer: 16 << 10, QueueBytes: 1}, group)
		const sent = 4000 // more than queue and buffer hold, with nobody consuming
		lengths := slices.Repeat([]int{1400}, sent)
		must(t, p.dial(t, SenderConfig{Dest: group}).Write(make([]byte, sent*1400), lengths))
		for got := uint64(0); got+l.Stats().KernelDrops != sent; {
			b := next(t, l)
			for _, item := range b.Items {
				got += uint64(len(item.Data) / 1400)
			}
			b.Release()
		}
		must(t, l.Close())
		if l.Stats().KernelDrops == 0 {
			t.Errorf("%s: no drops", p.name)
		}
	}
}
