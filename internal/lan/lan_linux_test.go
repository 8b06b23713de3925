package lan

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/testenv"
)

func TestLossAndWireBytes(t *testing.T) {
	testenv.Tool(t, "ip")
	testenv.Tool(t, "nft")
	l, err := New(Config{Hosts: 2, Loss: 0.25})
	if errors.Is(err, os.ErrPermission) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	defer l.Close()

	var sender *mcast.Sender
	var listener *mcast.Listener
	err = errors.Join(l.Hosts[0].Do(func() (err error) {
		sender, err = mcast.Dial(mcast.SenderConfig{Pinned: true, Interface: Interface, Dest: mcast.DefaultGroup})
		return err
	}), l.Hosts[1].Do(func() (err error) {
		if listener, err = mcast.Listen(mcast.ListenerConfig{Pinned: true, Interface: Interface}); err != nil {
			return err
		}
		return listener.Join(mcast.DefaultGroup, netip.Addr{})
	}))
	if err != nil {
		t.Fatal(err)
	}
	defer sender.Close()
	defer listener.Close()
	defer time.AfterFunc(20*time.Second, func() { listener.Close() }).Stop()
	if l.Hosts[0].Listens(mcast.DefaultGroup) || !l.Hosts[1].Listens(mcast.DefaultGroup) {
		t.Error("the wrong host seems to listen")
	}

	const sent, size, markers = 400, 100, 20
	lengths := slices.Concat(slices.Repeat([]int{size}, sent), slices.Repeat([]int{1}, markers))
	if err := sender.Write(make([]byte, sent*size+markers), lengths); err != nil {
		t.Fatal(err)
	}
	bytes := 0
	for batch := range listener.Batches() {
		for _, item := range batch.Items {
			bytes += len(item.Data)
		}
		if batch.Release(); bytes%size != 0 {
			break
		}
	}
	if got := bytes / size; got < 245 || got > 355 { // over six standard deviations
		t.Errorf("%d of %d arrived at 25%% loss", got, sent)
	}
	const want, chatter = sent*(size+headers) + markers*(1+headers), 2000 // IPv6 speaks up on a new link
	if got := l.WireBytes(); got < want-markers*headers || got > want+chatter {
		t.Errorf("%d wire bytes, want %d", got, want)
	}
}
