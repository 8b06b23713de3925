package main

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/mcast"
)

// rawUDP sends as many bytes as the file has, from memory, to receivers that
// only count them. Its goodput is that of the receiver that got least.
func rawUDP(t *trial) (s sample, err error) {
	type arrival struct {
		bytes int
		last  time.Time
	}
	var readers sync.WaitGroup
	var listeners []*mcast.Listener
	finish := func() {
		for _, l := range listeners {
			l.Close()
		}
		readers.Wait()
	}
	defer finish()
	arrivals := make([]arrival, t.Receivers)
	for i, host := range t.lan.Hosts[1:] {
		err := host.Do(func() error {
			l, err := mcast.Listen(mcast.ListenerConfig{Pinned: true, Interface: lan.Interface})
			if err != nil {
				return err
			}
			listeners = append(listeners, l)
			return l.Join(group, netip.Addr{})
		})
		if err != nil {
			return s, err
		}
		listener := listeners[i]
		readers.Go(func() {
			_ = listener.Consume(context.Background(), func(items []mcast.Datagrams) { // until it is closed
				for _, item := range items {
					arrivals[i].bytes += len(item.Data)
				}
				arrivals[i].last = time.Now()
			})
		})
	}
	began := time.Now()
	if err := t.lan.Hosts[0].Do(func() error { return flood(t.bytes) }); err != nil {
		return s, err
	}
	time.Sleep(settleTime)
	finish()
	least := arrivals[0].bytes
	for _, a := range arrivals {
		least, s.Seconds = min(least, a.bytes), max(s.Seconds, a.last.Sub(began).Seconds())
	}
	if least == 0 {
		return s, errors.New("a receiver heard nothing")
	}
	s.Goodput, s.WirePerByte = float64(least)/1e6/s.Seconds, float64(t.lan.WireBytes())/float64(least)
	return s, nil
}

func flood(bytes int64) error {
	out, err := mcast.Dial(mcast.SenderConfig{Pinned: true, Interface: lan.Interface, Dest: group})
	if err != nil {
		return err
	}
	defer out.Close()
	lengths := slices.Repeat([]int{out.MaxDatagram()}, 8*44) // eight full GSO groups
	buf := slices.Repeat([]byte{1}, len(lengths)*lengths[0])
	for ; bytes > 0 && err == nil; bytes -= int64(len(buf)) {
		err = out.Write(buf, lengths)
	}
	return err
}

// fileWrite writes every receiver's file at once, from memory, with no network.
func fileWrite(t *trial) (sample, error) {
	buf := slices.Repeat([]byte{1}, 1<<20)
	var writers errgroup.Group
	began := time.Now()
	for i := range t.Receivers {
		writers.Go(func() error {
			f, err := os.Create(t.copyPath(i + 1))
			if err != nil {
				return err
			}
			for left := t.bytes; left > 0 && err == nil; left -= int64(len(buf)) {
				_, err = f.Write(buf[:min(left, int64(len(buf)))])
			}
			return errors.Join(err, f.Sync(), f.Close())
		})
	}
	err := writers.Wait()
	seconds := time.Since(began).Seconds()
	return sample{Seconds: seconds, Goodput: float64(t.bytes) / 1e6 / seconds}, err
}
