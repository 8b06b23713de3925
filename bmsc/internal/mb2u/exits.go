package mb2u

import (
	"fmt"
	"time"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/tunnel"
)

const (
	maxExits = 32 // of one bearer
	// An exit that has rested this long may give way to another, and one that failed to open is tried again.
	exitRest = time.Second
)

// exits are a bearer's sockets. On an interface, each of the peer's flows has one, so
// that receivers can still tell the flows apart by their source port.
type exits struct {
	cfg  *Config
	open map[route]*exit
}

type exit struct {
	socket      *mcast.Sender
	err         error
	tried, used time.Time
}

func (x *exits) socket(r route, now time.Time) (*mcast.Sender, error) {
	e := x.open[r]
	if e == nil {
		if len(x.open) >= maxExits && !x.evict(now) {
			return nil, fmt.Errorf("the bearer already has %d flows", maxExits)
		}
		e = new(exit)
		x.open[r] = e
	}
	if e.used = now; e.socket == nil && now.Sub(e.tried) >= exitRest {
		cfg := x.cfg.Socket
		if e.tried, cfg.Dest = now, r.dest; x.cfg.Tunnel.IsValid() {
			e.socket, e.err = tunnel.Open(x.cfg.Tunnel, cfg)
		} else {
			e.socket, e.err = mcast.Dial(cfg)
		}
	}
	return e.socket, e.err
}

// evict closes the exit that has rested longest.
func (x *exits) evict(now time.Time) (found bool) {
	var oldest route
	since := now.Add(-exitRest)
	for r, e := range x.open {
		if e.used.Before(since) {
			oldest, since, found = r, e.used, true
		}
	}
	if found {
		x.close(oldest)
	}
	return found
}

func (x *exits) close(r route) {
	if socket := x.open[r].socket; socket != nil {
		socket.Close()
	}
	delete(x.open, r)
}
