package bmsc_test

import (
	"encoding/json"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/ippacket"
	"example.com/flutecast/xmb"
)

// gateway returns the far end of a tunnel, and a tap on what it carries for a group.
func (r *rig) gateway(group string) (string, *tap) {
	conn := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	t, done := &tap{rig: r}, make(chan struct{})
	machine := t.receiver()
	go func() {
		defer close(done)
		for b := make([]byte, 1<<16); ; {
			n, err := conn.Read(b)
			if err != nil {
				return
			}
			packet, _ := ippacket.Parse(b[:n])
			udp, err := packet.UDP()
			if err != nil || !udp.Checks() || udp.Dest.String() != group || n > 1500-28 {
				r.Errorf("the tunnel for %s has %d bytes for %v: %v", group, n, udp.Dest, err)
				return
			}
			t.mu.Lock()
			machine.Push(udp.Source, udp.Dest, udp.Data, time.Now())
			t.mu.Unlock()
		}
	}()
	r.Cleanup(func() { conn.Close(); <-done })
	return conn.LocalAddr().String(), t
}

func (t *tap) receiver() *flute.Receiver {
	return flute.NewReceiver(flute.ReceiverConfig{Open: func(_ *flute.Session, f flute.File) flute.Object {
		t.objects = append(t.objects, &heard{File: f, content: make([]byte, f.OTI.TransferLength), copies: map[[2]int]int{}})
		return t.objects[len(t.objects)-1]
	}})
}

func TestEachSessionHasItsOwnTunnel(t *testing.T) {
	r := newRig(t, func(c *bmsc.Config) {
		c.SessionTunnels, c.SessionRate = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}, 2e6
	})
	const repeated = `, "x-delivery": {"carousel": {"mode": "back-to-back"}}`
	first, second, content := r.pushSession(repeated), r.pushSession(repeated), noise(1, 10_000)
	for endpoint, status := range map[string]int{"127.0.0.2:9": http.StatusForbidden, "127.0.0.1": http.StatusBadRequest, "239.1.1.1:9": http.StatusBadRequest} {
		_, err := r.PatchSession(r.ctx, r.service, first.ID, xmb.Session{Delivery: &xmb.Delivery{Tunnel: endpoint}})
		refused(t, err, status, "x-delivery.tunnel")
	}
	for _, s := range []xmb.Session{first, second} {
		r.push(s, "file", content)
		endpoint, gateway := r.gateway(s.Delivery.Group)
		equal(t, "the tunnel", r.patch(s, `{"x-delivery": {"tunnel": %q}}`, endpoint).Delivery.Tunnel, endpoint)
		gateway.expect("file", content)
		r.close()
		r.open()
		r.push(s, "restarted", content)
		gateway.expect("restarted", content)
	}

	r.close()
	r.cfg.SessionTunnels = nil
	r.open()
	r.await(xmb.NetworkIsDown, "bmsc.session-tunnels")
	plain := r.tap(first.Delivery.Group)
	_, err := r.PatchSession(r.ctx, r.service, first.ID, json.RawMessage(`{"x-delivery": {"tunnel": null}}`))
	r.ok(err)
	plain.expect("file", content)
}
