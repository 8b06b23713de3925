package mb2

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/internal/diameter"
)

// pathFailure is the number of heartbeat intervals of silence after which a peer is given up.
const pathFailure = 4

// peer is what is known of a GCS AS only while the process runs.
type peer struct {
	host  string
	woken chan struct{}

	mu    sync.Mutex
	heard time.Time
	conn  *diameter.Conn // that its last request came on
}

func (p *peer) hear(now time.Time, on *diameter.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.heard, p.conn = now, on
}

func (p *peer) silence(now time.Time) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return now.Sub(p.heard)
}

func (p *peer) wake() {
	select {
	case p.woken <- struct{}{}:
	default:
	}
}

// connections are the open ones of peers and agents, oldest first.
type connections struct {
	mu   sync.Mutex
	open []*diameter.Conn
}

func (c *connections) add(conn *diameter.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open = append(slices.DeleteFunc(c.open, (*diameter.Conn).Closed), conn)
}

// path returns the connection by which to reach a peer, or nil.
func (s *Server) path(p *peer, record *store.Peer) *diameter.Conn {
	p.mu.Lock()
	last := p.conn
	p.mu.Unlock()
	if last != nil && !last.Closed() {
		return last
	}
	s.conns.mu.Lock()
	defer s.conns.mu.Unlock()
	for _, conn := range slices.Backward(s.conns.open) {
		if !conn.Closed() && (conn.Host == p.host || conn.Host == record.Via) {
			return conn
		}
	}
	return nil
}

// attend sends a peer its notices (5.2.3, 5.3.5) and heartbeats (5.6.4).
func (s *Server) attend(ctx context.Context, p *peer) {
	var asked time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.woken:
		case <-time.After(s.tick()):
		}
		record, now := s.view.Load().records[p.host], s.clock()
		conn := s.path(p, record)
		if conn == nil {
			continue
		}
		if !record.Heartbeat {
			p.hear(now, conn) // the connection's watchdog is all that vouches for it
		}
		quiet := len(record.TMGIs) > 0 && p.silence(now) >= s.Heartbeat && now.Sub(asked) >= s.Heartbeat
		if len(record.Notices) == 0 && !quiet {
			continue
		}
		asked = now
		if err := s.sendNotification(ctx, p, conn, record); err != nil && ctx.Err() == nil {
			s.noisy.Do(func() { s.Logger.Warn("an MB2 peer did not take a notification", "peer", p.host, "error", err) })
			select {
			case <-ctx.Done():
			case <-time.After(s.tick()):
			}
		}
	}
}

func (s *Server) sendNotification(ctx context.Context, p *peer, conn *diameter.Conn, record *store.Peer) error {
	notices := record.Notices[:min(len(record.Notices), maxItems)]
	avps := append([]diameter.AVP{
		diameter.AuthSessionState.Uint(noStateMaintained), diameter.DestinationRealm.Text(record.Realm), diameter.DestinationHost.Text(p.host),
	}, encodeNotices(notices)...)
	if record.Heartbeat {
		avps = append(avps, restartCounter.Uint(s.restarts))
	}
	ctx, cancel := context.WithTimeout(ctx, s.Heartbeat)
	defer cancel()
	answer, err := conn.Request(ctx, commandNotification, s.node.NewSession(), avps...)
	// An agent answers for a peer that it cannot reach.
	if answer == nil || err != nil && !strings.EqualFold(answer.Text(diameter.OriginHost), p.host) {
		return err
	}
	p.hear(s.clock(), conn)
	if refusal, ok := errors.AsType[*diameter.Error](err); ok && refusal.Transient() {
		return err
	}
	// A notice that the peer refuses for good is not sent again.
	return errors.Join(err, s.apply(func(c *change) {
		edited := c.edit(p.host)
		edited.Notices = slices.DeleteFunc(edited.Notices, func(n store.Notice) bool { return slices.Contains(notices, n) })
		c.noteRestarts(p.host, parseRestarts(answer))
	}))
}

func encodeNotices(notices []store.Notice) (avps []diameter.AVP) {
	var expired []diameter.AVP
	for _, n := range notices {
		if n.Event == 0 {
			expired = append(expired, encodeTMGI(n.TMGI))
		} else {
			avps = append(avps, bearerEventNotification.Group(append(encodeID(n.BearerID), bearerEvent.Uint(n.Event))...))
		}
	}
	if len(expired) > 0 {
		avps = slices.Insert(avps, 0, tmgiExpiry.Group(expired...))
	}
	return avps
}
