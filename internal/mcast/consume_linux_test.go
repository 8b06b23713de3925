package mcast

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/flutecast/internal/testenv"
)

const burstDatagrams = 45

// flood sends numbered datagrams to a Listener with socket buffers that any system grants.
type flood struct {
	*testing.T
	*Listener
	senders    map[netip.AddrPort]*Sender
	sent, seen map[netip.AddrPort]uint32
}

func newFlood(t *testing.T, roomy int, groups ...netip.AddrPort) *flood {
	t.Helper()
	f := &flood{T: t, senders: map[netip.AddrPort]*Sender{}, sent: map[netip.AddrPort]uint32{}, seen: map[netip.AddrPort]uint32{}}
	f.Listener = paths[0].listen(t, ListenerConfig{ReadBuffer: 200 << 10})
	f.roomy = roomy
	for _, group := range groups {
		must(t, f.Join(group, anySource))
		f.senders[group] = paths[0].dial(t, SenderConfig{Dest: group})
	}
	return f
}

func (f *flood) burst(group netip.AddrPort) {
	buf := make([]byte, burstDatagrams*1400)
	for d := range slices.Chunk(buf, 1400) {
		binary.BigEndian.PutUint32(d, f.sent[group])
		f.sent[group]++
	}
	must(f, f.senders[group].Write(buf, slices.Repeat([]int{1400}, burstDatagrams)))
}

// consume requires each group's datagrams in order, and calls then after each batch until that returns false.
func (f *flood) consume(then func() bool) {
	ctx, cancel := context.WithTimeout(f.Context(), patience)
	defer cancel()
	err := f.Consume(ctx, func(items []Datagrams) {
		for _, item := range items {
			for d := range item.All() {
				if n := binary.BigEndian.Uint32(d); n != f.seen[item.Dest] {
					f.Fatalf("datagram %d came in place of %d; %+v", n, f.seen[item.Dest], f.Stats())
				}
				f.seen[item.Dest]++
			}
		}
		if !then() {
			cancel()
		}
	})
	if !errors.Is(err, context.Canceled) {
		f.Fatalf("%v, having seen %v of %v", err, f.seen, f.sent)
	}
}

func (f *flood) loan(group netip.AddrPort) *loan { return f.sockets[group].in.(*batchReader).loan }

func (f *flood) until(what string, done func() bool) {
	for start := time.Now(); !done(); runtime.Gosched() {
		if time.Since(start) > patience {
			f.Fatal("still waiting until ", what)
		}
	}
}

func TestAFloodIsReadByItsConsumer(t *testing.T) {
	group := testenv.Group(t)
	f := newFlood(t, 0, group)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	direct, policy := 0, threadPolicy()
	f.burst(group)
	f.consume(func() bool {
		if !f.Behind() {
			t.Fatal("not behind, with a batch in hand")
		}
		if f.queue.waiting.Load() == 1 {
			if direct++; policy == unix.SCHED_NORMAL && threadPolicy() != unix.SCHED_BATCH {
				t.Fatalf("the thread has policy %d", threadPolicy())
			}
		}
		f.burst(group)
		return direct < 100
	})
	if f.loan(group).out.Load() || threadPolicy() != policy {
		t.Error("the socket or the thread was not given back")
	}
}

func TestTheQueueOutlastsAStalledConsumerWhereTheBufferIsSmall(t *testing.T) {
	group := testenv.Group(t)
	f := newFlood(t, roomyBuffer, group)
	const bursts = 100 // many times what the socket holds
	f.burst(group)
	f.consume(func() bool {
		for f.sent[group] < bursts*burstDatagrams {
			f.burst(group)
			f.until("the reader has made room", func() bool {
				_, used := kernelCounts(f.sockets[group].in)
				return int(used) < f.Stats().ReadBuffer
			})
		}
		return f.seen[group] < f.sent[group]
	})
}

func TestOneFloodDoesNotHideAnother(t *testing.T) {
	loud, brief := testenv.Group(t), testenv.Group(t)
	f := newFlood(t, 0, loud, brief)
	f.burst(brief)
	f.consume(func() bool {
		if f.sent[brief] < 20*burstDatagrams && f.seen[brief] == f.sent[brief] {
			f.burst(brief)
		}
		if f.seen[loud] == f.sent[loud] {
			f.burst(loud)
		}
		return f.seen[brief] < 20*burstDatagrams
	})
}

func TestASocketGoesBackAfterAFloodAndMayCloseDuringOne(t *testing.T) {
	group := testenv.Group(t)
	f := newFlood(t, 0, group)
	seen, resume, ended := make(chan struct{}), make(chan struct{}), make(chan error)
	go func() {
		ended <- f.Consume(t.Context(), func([]Datagrams) {
			seen <- struct{}{}
			<-resume
		})
	}()
	lent := &f.loan(group).out
	for _, closing := range []bool{false, true} {
		f.burst(group)
		if <-seen; !lent.Load() {
			t.Fatal("the socket was not borrowed")
		}
		if closing {
			must(t, f.Close())
		}
		resume <- struct{}{}
		f.until("the socket is given back", func() bool { return !lent.Load() })
	}
	if err := <-ended; !errors.Is(err, net.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestAVigilGivesItsThreadBackAsItWas(t *testing.T) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	defer conn.Close()
	raw, err := conn.SyscallConn()
	must(t, err)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before, err := unix.SchedGetAttr(0, 0)
	must(t, err)
	_, err = conn.WriteTo([]byte("x"), conn.LocalAddr())
	must(t, err)
	v := newVigil(raw)
	for start := time.Now(); !v.wait(); {
		if time.Since(start) > patience {
			t.Fatal("it did not see the datagram")
		}
	}
	_, err = conn.Read(make([]byte, 1))
	must(t, err)
	if v.wait() || v.thread.held {
		t.Error("it went on at an empty socket")
	}
	if after, err := unix.SchedGetAttr(0, 0); err != nil || *after != *before {
		t.Errorf("the thread had %+v, and has %+v: %v", before, after, err)
	}
}

func threadPolicy() int {
	policy, _, _ := unix.RawSyscall(unix.SYS_SCHED_GETSCHEDULER, 0, 0, 0)
	return int(policy)
}
